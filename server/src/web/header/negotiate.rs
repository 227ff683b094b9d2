//! Content negotiation (RFC 9110 §12.5). Choosing allocates nothing for an ordinary header.

use std::cmp::Reverse;

use super::grammar;
use crate::http::{Headers, Request};

/// The weight of a member with no `q`, in thousandths.
const FULL_WEIGHT: u16 = 1000;

/// Each of these gives the offer that the client likes best, or `None` if it takes none of them.
/// An offer has the quality of the most specific range that covers it, and `q=0` refuses it. Ties
/// go to the more specific range, and then to the earlier offer.
impl Request {
    /// Chooses a media type by Accept. Without that header, it is the first offer.
    ///
    /// ```
    /// use reactor_server::{Method, Request};
    ///
    /// let mut request = Request::new(Method::GET, "/");
    /// request.headers_mut().insert("Accept", "text/*, */*;q=0.8")?;
    /// let best = request.preferred_type(&["application/json", "text/html"]);
    /// assert_eq!(best, Some("text/html"));
    /// # Ok::<(), reactor_server::Error>(())
    /// ```
    pub fn preferred_type<'a>(&self, offers: &[&'a str]) -> Option<&'a str> {
        choose(self.headers(), "accept", offers, media_closeness)
    }

    /// Chooses a language by Accept-Language. `en` covers `en-GB`, and `en-GB` falls back to `en`.
    /// Without that header, it is the first offer.
    pub fn preferred_language<'a>(&self, offers: &[&'a str]) -> Option<&'a str> {
        let name = "accept-language";
        choose(self.headers(), name, offers, language_closeness)
    }

    /// Chooses a charset by Accept-Charset. Without that header, it is the first offer.
    pub fn preferred_charset<'a>(&self, offers: &[&'a str]) -> Option<&'a str> {
        choose(self.headers(), "accept-charset", offers, token_closeness)
    }

    /// Chooses a content coding by Accept-Encoding. `identity` is acceptable unless it is refused,
    /// and without that header nothing else is.
    pub fn preferred_encoding<'a>(&self, offers: &[&'a str]) -> Option<&'a str> {
        encoding(self.headers(), offers)
    }
}

/// Each of these lists what the client accepts, best first: by quality, then the more specific,
/// then as sent. Members are as the client wrote them, without `q`, and those that it refuses are
/// left out. Without the header the list is empty.
impl Request {
    /// The media ranges of Accept.
    ///
    /// ```
    /// use reactor_server::{Method, Request};
    ///
    /// let mut request = Request::new(Method::GET, "/");
    /// request.headers_mut().insert("Accept", "*/*;q=0.1, text/*, a/b;v=2;q=1, c/d;q=0")?;
    /// assert_eq!(request.accepted_types(), ["a/b;v=2", "text/*", "*/*"]);
    /// # Ok::<(), reactor_server::Error>(())
    /// ```
    pub fn accepted_types(&self) -> Vec<&str> {
        ranked(self.headers(), "accept")
    }

    /// The language ranges of Accept-Language.
    pub fn accepted_languages(&self) -> Vec<&str> {
        ranked(self.headers(), "accept-language")
    }

    /// The charsets of Accept-Charset.
    pub fn accepted_charsets(&self) -> Vec<&str> {
        ranked(self.headers(), "accept-charset")
    }

    /// The codings of Accept-Encoding.
    pub fn accepted_encodings(&self) -> Vec<&str> {
        ranked(self.headers(), "accept-encoding")
    }
}

fn ranked<'h>(headers: &'h Headers, name: &str) -> Vec<&'h str> {
    let members = headers.get_all(name).flat_map(|v| grammar::split(v, b','));
    let weighed = members.filter_map(|it| Some((weight(it).filter(|q| *q > 0)?, unweighed(it))));
    let mut all: Vec<_> = weighed.filter(|(_, range)| !range.is_empty()).collect();
    all.sort_by_key(|&(weight, range)| {
        let wildcards = grammar::essence(range).matches('*').count();
        (
            Reverse(weight),
            wildcards,
            Reverse(grammar::parameters(range).count()),
        )
    });
    all.into_iter().map(|(_, range)| range).collect()
}

/// A member up to its `q`.
fn unweighed(member: &str) -> &str {
    let is_weight = |part: &&str| {
        part.split('=')
            .next()
            .is_some_and(|it| it.trim().eq_ignore_ascii_case("q"))
    };
    let weight = grammar::split(member, b';').skip(1).find(is_weight);
    let end = weight.map_or(member.len(), |it| {
        it.as_ptr().addr() - member.as_ptr().addr()
    });
    member[..end].trim_end_matches([';', ' ', '\t'])
}

/// As [`Request::preferred_encoding`]. List `offers` best first, with `identity` last.
pub(crate) fn encoding<'a>(headers: &Headers, offers: &[&'a str]) -> Option<&'a str> {
    best(offers, |offer| {
        let last_resort = offer.eq_ignore_ascii_case("identity").then_some((1, 0));
        rate(headers, "accept-encoding", offer, coding_closeness).or(last_resort)
    })
}

/// Adds `name` to Vary, unless that covers it already. `name` must be a token.
pub(crate) fn vary(headers: &mut Headers, name: &str) {
    if !headers.has_token("vary", name) && !headers.has_token("vary", "*") {
        headers.push(b"Vary", name.as_bytes());
    }
}

/// How specifically a member of the header names an offer, if it covers it at all.
type Closeness = fn(member: &str, offer: &str) -> Option<usize>;

fn choose<'a>(
    headers: &Headers,
    name: &str,
    offers: &[&'a str],
    closeness: Closeness,
) -> Option<&'a str> {
    if headers.values(name).all(<[u8]>::is_empty) {
        return offers.first().copied();
    }
    best(offers, |offer| rate(headers, name, offer, closeness))
}

fn best<'a>(offers: &[&'a str], rate: impl Fn(&str) -> Option<(u16, usize)>) -> Option<&'a str> {
    let rated = offers.iter().filter_map(|it| Some((rate(it)?, *it)));
    let acceptable = rated.filter(|((weight, _), _)| *weight > 0);
    let (_, offer) = acceptable.min_by_key(|(rating, _)| Reverse(*rating))?;
    Some(offer)
}

/// The weight and the closeness of the member that is closest to `offer`.
fn rate(headers: &Headers, name: &str, offer: &str, closeness: Closeness) -> Option<(u16, usize)> {
    let members = headers.get_all(name).flat_map(|v| grammar::split(v, b','));
    let covering = members.filter_map(|member| Some((closeness(member, offer)?, weight(member)?)));
    covering.max().map(|(close, weight)| (weight, close))
}

/// §12.4.2. A member whose weight is not a number from 0 to 1 is ignored.
fn weight(member: &str) -> Option<u16> {
    let Some(text) = grammar::parameter(member, "q") else {
        return Some(FULL_WEIGHT);
    };
    let quality = text.parse().ok().filter(|q| (0.0..=1.0).contains(q));
    quality.map(|quality: f32| (quality * f32::from(FULL_WEIGHT)).round() as u16)
}

/// §12.5.1: a range's parameters must all be the offer's too, and each makes it more specific.
fn media_closeness(member: &str, offer: &str) -> Option<usize> {
    let range = grammar::essence(member);
    let mut closeness = match range {
        "*" | "*/*" => 0,
        _ if !grammar::is_in_range(offer, range) => return None,
        _ if range.ends_with("/*") => 1,
        _ => 2,
    };
    let parameters = grammar::parameters(member);
    for (name, wanted) in parameters.take_while(|(name, _)| !name.eq_ignore_ascii_case("q")) {
        match grammar::parameter(offer, name) {
            Some(value) if value.eq_ignore_ascii_case(&wanted) => closeness += 1,
            // Clients ask for `application/json; charset=utf-8`, which is what they would get.
            None if name.eq_ignore_ascii_case("charset")
                && wanted.eq_ignore_ascii_case("utf-8") => {}
            _ => return None,
        }
    }
    Some(closeness)
}

/// RFC 4647: basic filtering (§3.3.1), and failing that the truncation of lookup (§3.4).
fn language_closeness(member: &str, offer: &str) -> Option<usize> {
    let extends = |long: &str, short: &str| {
        long.split_at_checked(short.len())
            .is_some_and(|(head, tail)| head.eq_ignore_ascii_case(short) && tail.starts_with('-'))
    };
    match grammar::essence(member) {
        "*" => Some(0),
        range if range.eq_ignore_ascii_case(offer) => Some(usize::MAX),
        range if extends(offer, range) => Some(1 + range.split('-').count()),
        // Refusing one dialect says nothing about the language.
        range if extends(range, offer) && weight(member) != Some(0) => Some(1),
        _ => None,
    }
}

/// §8.4.1.3: `x-gzip` is gzip.
fn coding_closeness(member: &str, offer: &str) -> Option<usize> {
    match grammar::essence(member).eq_ignore_ascii_case("x-gzip") {
        true => token_closeness("gzip", offer),
        false => token_closeness(member, offer),
    }
}

fn token_closeness(member: &str, offer: &str) -> Option<usize> {
    match grammar::essence(member) {
        "*" => Some(0),
        token => token.eq_ignore_ascii_case(offer).then_some(1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Chooser = fn(&Request, &[&'static str]) -> Option<&'static str>;

    fn check(name: &str, choose: Chooser, cases: &[(&str, &'static str, &str)]) {
        for &(value, offers, expected) in cases {
            let mut request = Request::new(http::Method::GET, "/");
            if value != "absent" {
                request.headers_mut().append(name, value).unwrap();
            }
            let chosen = choose(&request, &offers.split(' ').collect::<Vec<_>>());
            assert_eq!(chosen.unwrap_or("none"), expected, "{value} of {offers}");
        }
    }

    #[test]
    fn types() {
        let cases = [
            ("absent", "a/b c/d", "a/b"),
            ("*/*", "a/b c/d", "a/b"),
            ("*/*, C/D", "a/b c/d", "c/d"),
            ("a/b;q=0.2, c/*;Q=0.3", "a/b c/d", "c/d"),
            ("a/*, a/b;q=0", "a/b", "none"),
            ("*/*;q=0, a/b;q=0.001", "c/d a/b", "a/b"),
            ("a/b;v=1;q=0.1, a/b;q=0.5", "a/b;v=1 a/b;v=2", "a/b;v=2"),
            ("a/b;v=\"x,c/d\"", "a/b c/d", "none"),
            ("a/b; charset=UTF-8", "c/d a/b", "a/b"),
            ("a/b;q=2, c/d;q=nan, *; q=.2", "e/f a/b c/d", "e/f"),
        ];
        check("Accept", Request::preferred_type, &cases);
    }

    #[test]
    fn languages_and_charsets() {
        let cases = [
            ("de, en;q=0.5", "en de-AT", "de-AT"),
            ("en-GB", "de en", "en"),
            ("en-GB", "en en-gb", "en-gb"),
            ("en-GB;q=0, *", "en-GB en", "en"),
            ("en, en-GB;q=0", "en-GB-oed", "none"),
            ("en", "eng", "none"),
        ];
        check("Accept-Language", Request::preferred_language, &cases);
        let cases = [("*;q=0.1, UTF-8", "latin1 utf-8", "utf-8")];
        check("Accept-Charset", Request::preferred_charset, &cases);
    }

    #[test]
    fn lists_are_ranked_across_repeated_headers() {
        let mut request = Request::new(http::Method::GET, "/");
        assert!(request.accepted_languages().is_empty());
        for name in ["Accept-Language", "Accept-Charset", "Accept-Encoding"] {
            request
                .headers_mut()
                .append(name, "*, b ; Q=0.5,, c;q=x")
                .unwrap();
            request
                .headers_mut()
                .append(name, "d;q=0.5, e, f;q=0.0")
                .unwrap();
        }
        let lists = [
            request.accepted_languages(),
            request.accepted_charsets(),
            request.accepted_encodings(),
        ];
        assert_eq!(lists, [["e", "*", "b", "d"]; 3]);
    }

    #[test]
    fn encodings() {
        let cases = [
            ("absent", "gzip identity", "identity"),
            ("", "gzip identity", "identity"),
            ("gzip, br", "br gzip identity", "br"),
            ("x-gzip;q=0.1", "br gzip identity", "gzip"),
            ("gzip;q=0.5, identity", "gzip identity", "identity"),
            ("*, br;q=0", "br gzip identity", "gzip"),
            ("*;q=0", "gzip identity", "none"),
        ];
        check("Accept-Encoding", Request::preferred_encoding, &cases);
    }
}
