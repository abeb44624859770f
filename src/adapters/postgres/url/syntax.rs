//! Splitting a connection string into its options.

use std::str::Chars;

use percent_encoding::percent_decode_str;

use super::UrlError;
use super::options::Options;

/// Reads a URL or `option=value` pairs.
pub(super) fn read(text: &str) -> Result<Options, UrlError> {
    let url = ["postgres://", "postgresql://"]
        .into_iter()
        .find_map(|scheme| text.strip_prefix(scheme));
    url.map_or_else(|| read_pairs(text), read_url)
}

fn read_url(url: &str) -> Result<Options, UrlError> {
    let mut options = Options::default();
    let (credentials, rest) = url.split_once('@').unwrap_or(("", url));
    // Split at the wrong `@`, part of the password would be looked up and printed as a host.
    if credentials.contains('?') || rest.contains('@') {
        return Err(UrlError::new(
            "write `@` as %40 and `?` as %3F inside a user name, password or option",
        ));
    }
    let (user, password) = split(credentials, ':');
    let (rest, query) = split(rest, '?');
    let (hosts, database) = split(rest, '/');

    if !user.is_empty() {
        options.push("user", decode(user));
    }
    if let Some(password) = password {
        options.push("password", decode(password));
    }
    if let Some(database) = database.filter(|name| !name.is_empty()) {
        options.push("dbname", decode(database));
    }
    let query = read_query(query.unwrap_or_default())?;
    // Hosts in the query join the list, and then every host needs a port of its own.
    let needs_ports = hosts.contains(',') || (query.has("host") && !hosts.is_empty());
    for address in hosts.split(',') {
        let (host, port) = split_address(address)?;
        if !host.is_empty() || needs_ports {
            options.push("host", decode(host));
        }
        // An empty port is the default one.
        if let Some(port) = port.or(needs_ports.then_some("")) {
            options.push("port", decode(port));
        }
    }
    options.may_quote_names = !query.has("password") && !query.has("sslpassword");
    options.append(query);
    Ok(options)
}

fn split_address(address: &str) -> Result<(&str, Option<&str>), UrlError> {
    let Some(bracketed) = address.strip_prefix('[') else {
        return Ok(split(address, ':'));
    };
    match bracketed.split_once(']') {
        Some((host, "")) => Ok((host, None)),
        Some((host, port)) if port.starts_with(':') => Ok((host, port.get(1..))),
        _ => Err(UrlError::invalid("host")),
    }
}

fn read_query(query: &str) -> Result<Options, UrlError> {
    let mut options = Options::default();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').ok_or_else(UrlError::malformed)?;
        let name = percent_decode_str(name).decode_utf8_lossy();
        options.push(&name, decode(value));
    }
    Ok(options)
}

fn split(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator)
        .map_or((text, None), |(before, after)| (before, Some(after)))
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

fn read_pairs(mut text: &str) -> Result<Options, UrlError> {
    let mut options = Options::default();
    while !text.trim_start().is_empty() {
        let (name, rest) = text.split_once('=').ok_or_else(UrlError::malformed)?;
        let mut rest = rest.trim_start().chars();
        let value = read_value(&mut rest).ok_or_else(UrlError::malformed)?;
        options.push(name.trim(), value);
        text = rest.as_str();
    }
    Ok(options)
}

/// A value ends at a space, or at its closing quote. A backslash escapes the next character.
fn read_value(text: &mut Chars<'_>) -> Option<String> {
    let is_quoted = text.clone().next()? == '\'';
    if is_quoted {
        text.next();
    }
    let mut value = String::new();
    while let Some(next) = text.next() {
        match next {
            '\\' => value.extend(text.next()),
            '\'' if is_quoted => return Some(value),
            space if space.is_whitespace() && !is_quoted => break,
            other => value.push(other),
        }
    }
    (!is_quoted).then_some(value)
}
