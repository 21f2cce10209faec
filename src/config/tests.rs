use super::*;
use crate::radius::Secret;

const SHIPPED: &str = include_str!("../../radiam.yaml");

fn parse(from: &str, to: &str) -> Result<Config> {
    assert!(SHIPPED.contains(from));
    Config::parse(Path::new("etc/radiam.yaml"), &SHIPPED.replace(from, to))
}

fn error(from: &str, to: &str) -> String {
    parse(from, to).err().expect("an error").to_string()
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let config = parse("lab", "lab").unwrap();
    assert_eq!(config.spool.dir, Path::new("etc/spool"));
    assert_eq!(config.spool.bytes_max, 10 << 30);
    assert_eq!(config.radius.clients[0].reply, ReplyMode::Auto);
    assert_eq!(config.radius.reply_wait.as_millis(), 500);
    let settings = &config.diameter.settings;
    assert_eq!(
        [settings.watchdog, settings.answer_timeout, settings.reconnect].map(|d| d.as_secs()),
        [30, 10, 30]
    );
}

#[test]
fn a_secret_is_text_whatever_it_looks_like() {
    for secret in ["007", "true", "null", "1e3", "0x10", "1.50", "no"] {
        let config = parse("testing123", secret).unwrap();
        let sign = |secret: &Secret| secret.authenticator(&[0; 20], &[0; 16]);
        assert_eq!(sign(&config.radius.clients[0].credentials.secret), sign(&Secret::new(secret)));
    }
}

#[test]
fn errors_give_file_line_key_and_expectation() {
    for (from, to, expected) in [
        ("  listen", "  lisen", "3: radius.lisen: unknown key; did you mean `listen`?"),
        (
            "127.0.0.0/8",
            "127.0.0.0/33",
            "6: radius.clients[0].address: expected an IP address or prefix",
        ),
        ("  origin_realm: example.net\n", "", "8: diameter: the key `origin_realm` is missing"),
        ("  peers:", "  watchdog: 30\n  peers:", "12: diameter.watchdog: expected a duration"),
        (
            "  dir:",
            "  max_size: 1MiB\n  dir:",
            "16: spool.max_size: expected a size of 16MiB or more",
        ),
        (
            "  clients:",
            "  reply: often\n  clients:",
            "4: radius.reply: expected one of auto, delivered, stored",
        ),
        (
            "  peers:",
            "  result_codes: {retry: [5012], reject: [5012]}\n  peers:",
            "12: diameter.result_codes.reject[0]: this code is listed twice",
        ),
        (
            "  peers:",
            "  result_codes: {retry: [busy]}\n  peers:",
            "12: diameter.result_codes.retry[0]: expected a Result-Code",
        ),
        (
            "name: primary",
            "name: primary\n      weight: 0",
            "14: diameter.peers[0].weight: expected a whole number from 1",
        ),
        ("  dir:", "  dir: a\n  dir:", "17: spool: this key is given twice"),
        (
            "\"127.0.0.1:3868\"",
            "127.0.0.256:3868",
            "14: diameter.peers[0].address: expected a host and port",
        ),
        ("spool:\n", "mappings: builtin:nope\nspool:\n", "15: mappings: no profile has this name"),
    ] {
        let error = error(from, to);
        assert!(error.starts_with(&format!("etc/radiam.yaml:{expected}")), "{error}");
    }
}

#[test]
fn no_slip_puts_the_secret_in_a_message() {
    for slip in [
        "secret:hunter2",
        "secret hunter2",
        "  secret hunter2",
        "secrte: hunter2",
        "secret: [hunter2]",
        "secret: {hunter2}",
        "secret: *hunter2",
        "secret: &hunter2",
        "secret: &hunter2 x",
        "secret: !hunter2",
        "secret: @hunter2",
        "secret: \"hunter2",
        "secret: \"\\hunter2\"",
        "secret: hunter2: x",
        "secret_file: hunter2",
        "secret_env: hunter2",
        "secret: a\n      reply: hunter2",
        "secret: a\n    - {name: b, address: 10.0.0.1, secret:hunter2}",
        "secret: a\n    - {name: b, address: 10.0.0.1, secret: a,hunter2}",
    ] {
        let error = error("secret: testing123", slip);
        assert!(!error.contains("unter2"), "{slip}: {error}");
    }
}
