//! Reads AMQP URLs. It connects to nothing.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ringpool::amqp::Channels;
use ringpool::amqp::lapin::uri::AMQPUri;
use ringpool_fuzz::{SECRET, escaped, printed, with_careless_passwords};

fuzz_target!(|text: &str| {
    an_accepted_url_means_the_same_written_out_again(text);
    escaped_text_arrives_whole(text);
    if !text.contains(SECRET) {
        for url in with_careless_passwords("amqp", text) {
            let printed = printed(&Channels::new(&url));
            assert!(!printed.contains(SECRET), "{url:?}: {printed}");
        }
    }
});

fn an_accepted_url_means_the_same_written_out_again(url: &str) {
    if let accepted @ Ok(_) = Channels::new(url) {
        let again = url.parse::<AMQPUri>().unwrap().to_string();
        assert_eq!(printed(&accepted), printed(&Channels::new(&again)));
    }
}

fn escaped_text_arrives_whole(text: &str) {
    let part = escaped(text);
    let result = Channels::new(&format!("amqp://{part}:{part}@host/{part}"));
    let printed = printed(&result);
    let amqp_can_carry_it = text.len() <= 255 && !text.contains('\0');
    assert_eq!(result.is_ok(), amqp_can_carry_it, "{printed}");
    let expected = format!(r#"address: "host:5672", vhost: {text:?}"#);
    assert!(result.is_err() || printed.contains(&expected), "{printed}");
}
