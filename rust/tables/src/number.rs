//! What number a cell is, under either decimal mark.

/// A longer sign comes before any that it ends with.
pub const CURRENCIES: [&str; 27] = [
    "US$", "R$", "$", "€", "£", "¥", "₹", "₽", "₩", "₺", "₪", "zł", "Kč", "kr", "USD", "EUR",
    "GBP", "CHF", "JPY", "CNY", "CAD", "AUD", "INR", "SEK", "NOK", "DKK", "PLN",
];
/// How programs write that there is no value. A dash is not here, as accountants mean zero by it.
const MISSING: [&str; 10] = ["", ".", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "none"];
const FAILED: [&str; 5] = ["inf", "infinity", "fail", "failed", "error"];
/// As spreadsheets write them in English, German, French, Spanish, Italian and Dutch.
const TRUE: [&str; 6] = ["true", "wahr", "vrai", "verdadero", "vero", "waar"];
const FALSE: [&str; 5] = ["false", "falsch", "faux", "falso", "onwaar"];
/// The zeros of the Western, Arabic, Persian and Devanagari digits.
const ZEROS: [char; 4] = ['0', '٠', '۰', '०'];
/// East Asian text has a full-width form of each ASCII character, so far above it.
const FULL_WIDTH_SHIFT: u32 = '０' as u32 - '0' as u32;

/// No double takes more bytes than this in its shortest form.
const LONGEST_USUAL: usize = 32;

/// The decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// As in 1,234.5.
    Point,
    /// As in 1.234,5.
    Comma,
}

/// What a cell holds. Each has a bit of its own, so that a mask can stand for several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// One number under either mark, as 12 is.
    Plain = 0,
    /// A number only if the mark is a point, as 1.25 is.
    Point = 1,
    /// A number only if the mark is a comma.
    Comma = 2,
    /// Two different numbers, as 1.250 is.
    OpenPoint = 4,
    /// Two different numbers, as 1,250 is.
    OpenComma = 8,
    /// Nothing, or a word such as NA.
    Missing = 16,
    /// An infinity, a spreadsheet's error, or a word such as "failed".
    Failed = 32,
    /// Anything else.
    Text = 64,
}

/// A cell, as read.
#[derive(Clone, Copy, Debug)]
pub struct Cell {
    /// NaN if it is not a number.
    pub value: f64,
    /// Which marks it is a number under.
    pub kind: Kind,
    /// The place of its sign in [`CURRENCIES`].
    pub currency: Option<usize>,
}

impl From<f64> for Cell {
    fn from(value: f64) -> Self {
        let (value, kind) = match value {
            _ if value.is_finite() => (value, Kind::Plain),
            _ if value.is_nan() => (value, Kind::Missing),
            _ => (f64::NAN, Kind::Failed),
        };
        Self { value, kind, currency: None }
    }
}

/// Reads a cell. Where it could be two numbers, its value is that under `mark`.
pub fn read(text: &str, mark: Mark) -> Cell {
    as_programs_write(text, mark).unwrap_or_else(|| as_people_write(text, mark))
}

fn as_people_write(text: &str, mark: Mark) -> Cell {
    if text.contains(|c| narrowed(c) != c) {
        return as_people_write(&text.chars().map(narrowed).collect::<String>(), mark);
    }
    let text = text.trim();
    let amount = Amount::of(text);
    // Accountants write zero as a dash. Without a currency it may as well mean that there is none.
    if amount.digits.is_empty() && amount.currency.is_some() && text.contains('-') {
        return Cell { value: 0.0, kind: Kind::Plain, currency: amount.currency };
    }
    let (value, kind) = match (amount.value(Mark::Point), amount.value(Mark::Comma)) {
        (Some(point), Some(comma)) if point == comma => (point, Kind::Plain),
        (Some(point), Some(comma)) => (
            if mark == Mark::Point { point } else { comma },
            if text.contains(',') { Kind::OpenComma } else { Kind::OpenPoint },
        ),
        (Some(point), None) => (point, Kind::Point),
        (None, Some(comma)) => (comma, Kind::Comma),
        (None, None) => return word(text),
    };
    Cell { value, kind, currency: amount.currency }
}

fn narrowed(c: char) -> char {
    let narrow = char::from_u32((c as u32).wrapping_sub(FULL_WIDTH_SHIFT));
    narrow.filter(char::is_ascii_graphic).unwrap_or(c)
}

/// The usual cell, read with no allocation: a sign, digits with at most one mark, and an exponent.
#[inline]
fn as_programs_write(text: &str, mark: Mark) -> Option<Cell> {
    let bytes = text.as_bytes();
    let start = usize::from(matches!(bytes.first(), Some(b'-' | b'+')));
    let whole = bytes[start..].iter().take_while(|own| own.is_ascii_digit()).count();
    let at = start + whole;
    let (own_mark, kind, open_kind) = match bytes.get(at) {
        Some(b'.') => (Mark::Point, Kind::Point, Kind::OpenPoint),
        Some(b',') => (Mark::Comma, Kind::Comma, Kind::OpenComma),
        _ => return finite(text, Kind::Plain),
    };
    let is_digit = |place| bytes.get(at + place).is_some_and(u8::is_ascii_digit);
    let is_open =
        !is_digit(4) && (1..=3).all(is_digit) && (1..=3).contains(&whole) && bytes[start] != b'0';
    if is_open && own_mark != mark {
        return None;
    }
    let kind = if is_open { open_kind } else { kind };
    if own_mark == Mark::Point {
        return finite(text, kind);
    }
    let mut buffer = [0; LONGEST_USUAL];
    let copy = buffer.get_mut(..bytes.len())?;
    copy.copy_from_slice(bytes);
    copy[at] = b'.';
    finite(str::from_utf8(copy).ok()?, kind)
}

#[inline]
fn finite(text: &str, kind: Kind) -> Option<Cell> {
    let value = text.parse::<f64>().ok().filter(|value| value.is_finite())?;
    Some(Cell { value, kind, currency: None })
}

fn word(text: &str) -> Cell {
    let unsigned = text.strip_prefix(['-', '+']).filter(|rest| !rest.is_empty()).unwrap_or(text);
    let is_among = |word, words: &[&str]| words.iter().any(|own| own.eq_ignore_ascii_case(word));
    let (value, kind) = match () {
        () if is_among(text, &TRUE) => (1.0, Kind::Plain),
        () if is_among(text, &FALSE) => (0.0, Kind::Plain),
        () if is_among(unsigned, &MISSING) => (f64::NAN, Kind::Missing),
        () if is_among(unsigned, &FAILED) => (f64::NAN, Kind::Failed),
        () if text.starts_with('#') && text.ends_with(['!', '?']) => (f64::NAN, Kind::Failed),
        () => (f64::NAN, Kind::Text),
    };
    Cell { value, kind, currency: None }
}

/// The digits of a cell, apart from what stands around them.
struct Amount<'a> {
    digits: &'a str,
    is_negative: Option<bool>,
    is_percentage: bool,
    currency: Option<usize>,
}

impl<'a> Amount<'a> {
    /// Takes off at most one sign, one currency and one percent sign, in whatever order.
    fn of(text: &'a str) -> Self {
        let mut amount =
            Self { digits: text, is_negative: None, is_percentage: false, currency: None };
        while let Some(rest) = amount.without_sign().or_else(|| amount.without_unit()) {
            amount.digits = rest.trim();
        }
        amount
    }

    fn without_sign(&mut self) -> Option<&'a str> {
        if self.is_negative.is_some() {
            return None;
        }
        let text = self.digits;
        let bracketed = || text.strip_prefix('(')?.strip_suffix(')');
        let negative = text.strip_prefix(['-', '−']).or_else(bracketed);
        // Ledgers put the minus last.
        let negative = negative.or_else(|| text.strip_suffix('-'));
        let rest = negative.or_else(|| text.strip_prefix('+'))?;
        self.is_negative = Some(negative.is_some());
        Some(rest)
    }

    fn without_unit(&mut self) -> Option<&'a str> {
        let text = self.digits;
        let is_digit = |c: char| c.is_ascii_digit();
        let is_bare = text.starts_with(is_digit) && text.ends_with(is_digit);
        if is_bare || self.is_percentage || self.currency.is_some() {
            return None;
        }
        if let Some(rest) = text.strip_suffix('%') {
            self.is_percentage = true;
            return Some(rest);
        }
        CURRENCIES.iter().enumerate().find_map(|(place, sign)| {
            let rest = text.strip_prefix(sign).or_else(|| text.strip_suffix(sign))?;
            self.currency = Some(place);
            Some(rest)
        })
    }

    fn value(&self, mark: Mark) -> Option<f64> {
        let (mantissa, exponent) = match self.digits.split_once(['e', 'E']) {
            Some((mantissa, power)) => (mantissa, power.replace('−', "-").parse::<i32>().ok()?),
            None => (self.digits, 0),
        };
        let (point, thousands) = if mark == Mark::Point { ('.', ',') } else { (',', '.') };
        let (whole, fraction) = mantissa.split_once(point).unwrap_or((mantissa, ""));
        let mut plain = String::with_capacity(mantissa.len() + 8);
        push_grouped(whole, thousands, &mut plain)?;
        plain.push('.');
        push_digits(fraction, &mut plain)?;
        // Moving the exponent rounds once, where dividing by 100 would round twice.
        match exponent.saturating_sub(if self.is_percentage { 2 } else { 0 }) {
            0 => {}
            -2 => plain.push_str("e-2"),
            power => plain.push_str(&format!("e{power}")),
        }
        let size = plain.parse::<f64>().ok().filter(|size| size.is_finite())?;
        Some(if self.is_negative == Some(true) { -size } else { size })
    }
}

/// Appends the digits of a whole number. Groups are of three, or in India of two before the last.
fn push_grouped(whole: &str, thousands: char, out: &mut String) -> Option<()> {
    let is_separator = |c: &char| *c == thousands || c.is_whitespace() || "'’".contains(*c);
    let Some(separator) = whole.chars().find(is_separator) else {
        return push_digits(whole, out).map(drop);
    };
    let mut groups = whole.split(separator);
    let (first, last) = (groups.next()?, groups.next_back()?);
    let leading = push_digits(first, out)?;
    let mut size = None;
    for group in groups {
        let count = push_digits(group, out)?;
        if count != *size.get_or_insert(count) || !(count == 3 || count == 2 && separator == ',') {
            return None;
        }
    }
    let is_grouped = (1..=size.unwrap_or(3)).contains(&leading) && !out.starts_with('0');
    (is_grouped && push_digits(last, out)? == 3).then_some(())
}

/// Appends digits of any script as Western ones, and counts them.
fn push_digits(digits: &str, out: &mut String) -> Option<usize> {
    let before = out.len();
    for c in digits.chars() {
        let from = |zero: &char| char::from_digit((c as u32).wrapping_sub(*zero as u32), 10);
        out.push(ZEROS.iter().find_map(from)?);
    }
    Some(out.len() - before)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_short_way_agrees_with_the_long_one(
            text in "[-+]?[019]{0,4}[.,]?[019]{0,5}([eE]-?[01]{1,2}|[.,]000|%)?"
        ) {
            for mark in [Mark::Point, Mark::Comma] {
                let (short, long) = (read(&text, mark), as_people_write(&text, mark));
                prop_assert_eq!((short.value.to_bits(), short.kind), (long.value.to_bits(), long.kind));
            }
        }
    }

    #[test]
    fn each_way_of_writing_has_its_value_and_kind() {
        for (text, value, kind) in [
            (" 12 ", 12.0, Kind::Plain),
            ("0.125", 0.125, Kind::Point),
            ("1.250", 1.25, Kind::OpenPoint),
            ("1,250", 1250.0, Kind::OpenComma),
            ("1.234,5", 1234.5, Kind::Comma),
            ("12,34,567", 1_234_567.0, Kind::Point),
            ("CHF 1'234.50", 1234.5, Kind::Point),
            ("5.1%", 0.051, Kind::Point),
            ("(5,1) %", -0.051, Kind::Comma),
            ("$(2,218.77)", -2218.77, Kind::Point),
            ("−1\u{202f}000,5 €", -1000.5, Kind::Comma),
            ("7.5-", -7.5, Kind::Point),
            ("1,5E−3", 0.0015, Kind::Comma),
            ("－１２．５", -12.5, Kind::Point),
            (" $-   ", 0.0, Kind::Plain),
            ("WAHR", 1.0, Kind::Plain),
            ("TRUE", 1.0, Kind::Plain),
        ] {
            let cell = read(text, Mark::Point);
            assert_eq!((cell.value, cell.kind), (value, kind), "{text}");
        }
        assert_eq!(read("1.250", Mark::Comma).value, 1250.0);
    }

    #[test]
    fn what_is_not_a_number_is_not_read_as_one() {
        let texts = ["(-3)", "--3", "1,2,3", "1.2.2024", "$5%", "-", "$", "1e999", "1 2", "e5"];
        for text in texts {
            assert_eq!(read(text, Mark::Point).kind, Kind::Text, "{text}");
        }
        assert_eq!(read("#N/A", Mark::Point).kind, Kind::Missing);
        assert_eq!(read(".", Mark::Point).kind, Kind::Missing);
        assert_eq!(read("#DIV/0!", Mark::Point).kind, Kind::Failed);
    }
}
