//! The little that the pool reads of a borrower's SQL.

/// Whether a single statement is plainly a query or DML, and so cannot leave a transaction open.
pub(super) fn is_plain(sql: &str) -> bool {
    const KEYWORDS: [&str; 8] = [
        "select", "insert", "update", "delete", "with", "merge", "values", "table",
    ];
    first_word(sql).is_some_and(|word| KEYWORDS.iter().any(|key| word.eq_ignore_ascii_case(key)))
}

fn first_word(sql: &str) -> Option<&str> {
    let start = skip_comments(sql)?;
    start.split(|c: char| !c.is_ascii_alphabetic()).next()
}

/// `None` if they do not end, or nest.
pub(super) fn skip_comments(mut sql: &str) -> Option<&str> {
    loop {
        sql = sql.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == '(');
        if let Some(comment) = sql.strip_prefix("--") {
            sql = comment.split_once(['\n', '\r'])?.1;
        } else if let Some(comment) = sql.strip_prefix("/*") {
            let end = comment.find("*/")?;
            // Comments nest. That is rare enough to leave to the server.
            if comment.find("/*").is_some_and(|nested| nested < end) {
                return None;
            }
            sql = comment.get(end + "*/".len()..)?;
        } else {
            return Some(sql);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::is_plain;

    #[test]
    fn queries_and_dml_are_plain_behind_comments_and_brackets() {
        for sql in [
            "select 1",
            "\n\tUPDATE t SET n = 1",
            "(select 1) union (select 2)",
            "-- name: orders\nWith o as (select 1) table o",
            "/* größe */ /**/insert into t default values /* done */",
        ] {
            assert!(is_plain(sql), "{sql}");
        }
    }

    #[test]
    fn nothing_that_may_open_a_transaction_is_plain() {
        for sql in [
            "",
            "begin",
            "START TRANSACTION",
            "; begin",
            "-- select\nbegin",
            "-- note\rbegin --\nselect",
            "/* select */ begin",
            "/* /* */ select */ begin",
            "/* /*/ select */ */ begin",
            "/* select",
        ] {
            assert!(!is_plain(sql), "{sql}");
        }
    }
}
