//! Every character of every server encoding, against the server's own conversions.

use std::collections::{BTreeMap, HashMap};

use walmend::engines::postgres::encoding::Encoding;

use super::server::{Server, versions};

/// Each character that converts to UTF-8 and back, but for those of four bytes in EUC_TW.
const CHARACTERS: &str = "
    CREATE FUNCTION round_trip(bytes bytea, encoding name) RETURNS text LANGUAGE plpgsql AS $$
    BEGIN
        RETURN encode(convert(bytes, encoding, 'UTF8'), 'hex')
            WHERE convert(convert(bytes, encoding, 'UTF8'), 'UTF8', encoding) = bytes;
    EXCEPTION WHEN OTHERS THEN RETURN NULL;
    END $$;
    WITH codes(encoding, code) AS (
        SELECT * FROM generate_series(8, 34) encoding, generate_series(128, 255)
        UNION ALL SELECT encoding, prefix + code
        FROM generate_series(1, 5) encoding, generate_series(x'8000'::int, x'FFFF'::int) code,
            unnest(ARRAY[0, x'8F0000'::int]) prefix WHERE code % 256 >= 128
    ), texts AS MATERIALIZED (
        SELECT *, round_trip(decode(to_hex(code), 'hex'), pg_encoding_to_char(encoding)) FROM codes
    )
    SELECT encoding || ' ' || code, round_trip FROM texts WHERE round_trip IS NOT NULL";

#[test]
#[ignore = "needs a server"]
fn each_character_is_decoded_as_the_server_converts_it_or_not_at_all() {
    for programs in versions() {
        let listed = Server::new(&programs, "").sql(CHARACTERS);
        let known = HashMap::<_, _>::from_iter(listed.lines().filter_map(|it| it.split_once('|')));
        let hex = |text: &str| faster_hex::hex_string(text.as_bytes());
        let mut unread = BTreeMap::new();
        for number in (1..=34).filter(|&number| number != Encoding::UTF8.0) {
            let pairs = (0x8000..=0xFFFF).chain(0x8F_8000..=0x8F_FFFF).filter(|_| number <= 5);
            let (mut all_bytes, mut all_text) = (Vec::new(), String::new());
            for code in (0x80..=0xFF_u32).chain(pairs) {
                let bytes = &code.to_be_bytes()[code.leading_zeros() as usize / 8..];
                let expected = known.get(&*format!("{number} {code}")).copied();
                match Encoding(number).decode(bytes) {
                    Some(text) => {
                        assert_eq!(Some(&*hex(&text)), expected, "{code:X} in encoding {number}");
                        all_bytes.extend([bytes, &b"a"[..code as usize % 2]].concat());
                        all_text.extend([&text, &"a"[..code as usize % 2]]);
                    }
                    None if expected.is_some() => *unread.entry(number).or_insert(0) += 1,
                    None => {}
                }
            }
            assert_eq!(Encoding(number).decode(&all_bytes).unwrap(), all_text);
        }
        // The documented gaps: IBM's additions to EUC_JP, one sign in EUC_KR, EUC_TW and EUC_JIS_2004.
        assert_eq!(Vec::from_iter(unread.keys().copied()), [1, 3, 4, 5]);
        assert_eq!((unread[&1], unread[&3]), (93, 1));
    }
}
