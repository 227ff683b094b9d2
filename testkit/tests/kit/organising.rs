//! Ways to write a test, and to give it data.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use reactor_test::prelude::*;

#[cfg_attr(test, reactor_test::inline((2, 3) => 5))]
#[cfg_attr(test, reactor_test::inline((-2, 1) => |sum| sum < 0))]
#[cfg_attr(test, reactor_test::inline((0, 1) => |sum| assert_eq!(sum, 1)))]
#[inline]
fn add(a: i32, b: i32) -> i32 {
    a + b
}

#[reactor_test::inline(("7") => Ok(7))]
async fn parse(text: &str) -> Result<u8, std::num::ParseIntError> {
    text.parse()
}

struct Meter(u32);

#[cfg_attr(test, reactor_test::discover)]
impl Meter {
    #[cfg_attr(test, reactor_test::inline((&Meter(2), 3) => 6))]
    fn times(&self, factor: u32) -> u32 {
        self.0 * factor
    }
}

#[reactor_test::test]
fn a_standard_assertion_counts_on_any_thread() {
    std::thread::spawn(|| assert_eq!(add(1, 1), 2))
        .join()
        .unwrap();
}

#[reactor_test::test]
#[should_panic(expected = "left")]
async fn a_panic_may_be_what_is_right() {
    assert_eq!(parse("1").await, Ok(2));
}

#[reactor_test::test]
#[case::small(1, "1")]
#[case(20, "20")]
async fn values_come_before_fixtures(
    number: u8,
    text: &str,
    dir: TestDir,
) -> std::io::Result<bool> {
    std::fs::write(dir.join("n"), text)?;
    Ok(parse(&std::fs::read_to_string(dir.join("n"))?).await == Ok(number))
}

mod services {
    use super::*;

    static MADE: AtomicU32 = AtomicU32::new(0);

    struct Ticket {
        number: u32,
    }

    #[reactor_test::suite]
    fn with_a_service() -> Suite {
        Suite::new().service(|| Ticket {
            number: MADE.fetch_add(1, SeqCst),
        })
    }

    #[reactor_test::before_all]
    fn greet(ticket: Shared<Ticket>) -> Result<String, std::fmt::Error> {
        Ok(format!("ticket {}", ticket.number))
    }

    #[reactor_test::test]
    #[case(0)]
    #[cases([0, 0])]
    fn one_is_made_for_the_suite(number: u32, ticket: Shared<Ticket>, greeting: Shared<String>) {
        expect(ticket.number).to_be(number);
        expect(greeting.as_str()).to_be("ticket 0");
    }
}
