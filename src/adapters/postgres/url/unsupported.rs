//! Options of libpq and other clients that cannot be honoured, and what to write instead.

use super::UrlError;
use super::options::Options;

struct Unsupported {
    names: &'static [&'static str],
    /// Values that ask for nothing but what happens anyway.
    harmless: &'static [&'static str],
    advice: &'static str,
}

const UNSUPPORTED: &[Unsupported] = &[
    Unsupported {
        names: &["gssencmode"],
        harmless: &["disable", "prefer"],
        advice: "write `sslmode=verify-full` to encrypt with TLS",
    },
    Unsupported {
        names: &["krbsrvname", "gsslib", "gssdelegation"],
        harmless: &["0"],
        advice: "remove it, and log in with a password or a client certificate",
    },
    Unsupported {
        names: &["client_encoding"],
        harmless: &["UTF8", "UTF-8", "unicode", "auto"],
        advice: "remove it, since the driver always uses UTF8",
    },
    Unsupported {
        names: &["sslcompression"],
        harmless: &["0"],
        advice: "remove it",
    },
    Unsupported {
        names: &["sslpassword"],
        harmless: &[],
        advice: "decrypt the key with `openssl pkey`, and give that file as `sslkey`",
    },
    Unsupported {
        names: &["sslcrldir"],
        harmless: &[],
        advice: "put the lists in one file, and give that as `sslcrl`",
    },
    Unsupported {
        names: &["sslcertmode"],
        harmless: &["allow"],
        advice: "remove it; a client certificate is sent if there is one and the server asks",
    },
    Unsupported {
        names: &["sslaccept", "requiressl"],
        harmless: &["0"],
        advice: "write `sslmode=verify-full`, or `sslmode=require` to check no certificate",
    },
    Unsupported {
        names: &["sslidentity"],
        harmless: &[],
        advice: "give PEM files as `sslcert` and `sslkey`",
    },
    Unsupported {
        names: &["require_auth", "requirepeer"],
        harmless: &[],
        advice: "authenticate the server with `sslmode=verify-full` or `channel_binding=require`",
    },
    Unsupported {
        names: &["passfile"],
        harmless: &[],
        advice: "give the password itself, or read the file in `before_connect`",
    },
    Unsupported {
        names: &["service"],
        harmless: &[],
        advice: "write the service's options in the connection string",
    },
    Unsupported {
        names: &["replication"],
        harmless: &["false", "off", "no", "0"],
        advice: "open replication connections outside the pool",
    },
    Unsupported {
        names: &["schema", "currentSchema", "search_path"],
        harmless: &[],
        advice: "write `options=-csearch_path%3DNAME`",
    },
    Unsupported {
        names: &["connection_limit", "pool_max_conns"],
        harmless: &[],
        advice: "call `max_capacity` on the pool's builder",
    },
    Unsupported {
        names: &["pool_timeout"],
        harmless: &[],
        advice: "call `acquire_timeout` on the pool's builder",
    },
    Unsupported {
        names: &["statement_cache_size", "statement-cache-capacity"],
        harmless: &[],
        advice: "call `statement_cache`",
    },
];

/// Removes the unsupported options, and fails if one of them asks for something.
pub(super) fn refuse(options: &mut Options) -> Result<(), UrlError> {
    // libpq reads the file only for want of a password.
    if options.has("password") {
        options.take_all("passfile");
    }
    for unsupported in UNSUPPORTED {
        let is_harmless = |value: &String| {
            let mut harmless = unsupported.harmless.iter();
            harmless.any(|word| word.eq_ignore_ascii_case(value))
        };
        for name in unsupported.names {
            if options
                .take(name)?
                .is_some_and(|value| !is_harmless(&value))
            {
                return Err(UrlError::unsupported(name, unsupported.advice));
            }
        }
    }
    Ok(())
}
