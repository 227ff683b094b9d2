//! Tests that end in every way that there is. `tests/reports` checks what is said of each.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use reactor_server::{Error, Result, Router};
use reactor_test::prelude::*;

/// True from its `nth` call on.
fn is_call(nth: u32, calls: &AtomicU32) -> bool {
    calls.fetch_add(1, SeqCst) + 1 >= nth
}

#[reactor_test::test(tags("quick", "good"))]
fn passes() {
    println!("chatter");
    expect(1).to_be(1).to_be_above(0);
    assert!(is_call(1, &AtomicU32::new(0)));
}

#[test]
fn plain_passes() {
    assert_eq!("1".parse(), Ok(1));
}

#[test]
fn plain_fails() {
    assert_eq!("1".parse(), Ok(2), "<plain & \u{1b}>");
}

mod assertions {
    use super::*;

    reactor_test::group!(heading = "Assertions", tags("quick"));

    #[reactor_test::test]
    fn differs() {
        expect("one\ntwo\nthree")
            .because("lines are kept")
            .to_be("one\n2\nthree");
    }

    #[reactor_test::test]
    fn collects() {
        check(1).to_be(2);
        check(json!({"a": [1]})).at("/b").to_be(1);
        check(json!({"a": ["x"]})).to_have_shape(json!({"a": ["<integer>"]}));
        check(json!(null)).not().to_be_empty();
        check("1".parse::<u8>()).to_fail_with::<std::fmt::Error>("");
        check(|| ()).to_panic();
        expect([1]).not().to_contain(1);
        unreachable!();
    }

    #[reactor_test::test]
    fn negates_in_vain() {
        check(json!({"a": 1})).not().to_contain("a");
        check(json!([1])).not().to_have_key("a");
        check(json!(1)).not().to_have_shape("<int>");
        expect(json!({})).not().at("/a").to_be(1);
    }

    #[reactor_test::test]
    fn on_a_thread() {
        _ = std::thread::spawn(|| assert_eq!(u8::MAX.count_ones(), 0)).join();
    }

    #[derive(Clone)]
    struct Broken;

    impl reactor_test::Fixture for Broken {
        async fn create() -> Self {
            panic!("no parts")
        }
    }

    #[reactor_test::test(panics)]
    fn panics_in_a_fixture(_: Broken) {}

    #[reactor_test::test]
    fn standard() {
        assert_eq!(u8::MAX.count_ones(), 7);
    }

    #[reactor_test::test]
    async fn response() {
        let fail = |_| async { Result::<String>::Err(Error::internal("the disk is on fire")) };
        expect(
            TestApp::new(Router::new().get("/", fail))
                .get("/")
                .await
                .status(),
        )
        .to_be(200);
    }

    #[reactor_test::test]
    async fn in_a_task() {
        _ = reactor_server::spawn(async { assert_eq!(u8::MAX.count_ones(), 0) }).await;
        _ = reactor_server::spawn(async { expect(1).to_be(0) }).await;
    }

    #[reactor_test::test]
    fn snapshot() {
        expect("new").to_match_snapshot(snapshot!());
    }

    #[reactor_test::test]
    fn leaks() {
        let value = std::rc::Rc::new(1);
        expect(&value).to_be_dropped_by_the_end();
        std::mem::forget(value);
    }

    #[reactor_test::test]
    async fn takes_too_long() {
        clock::pause();
        expect(reactor_server::sleep(Duration::from_secs(9)))
            .to_finish_in(..Duration::from_secs(1))
            .await;
    }

    #[reactor_test::test]
    fn returns_false() -> bool {
        false
    }

    #[reactor_test::test]
    fn returns_an_error() -> Result<()> {
        Err(Error::internal("no luck"))
    }

    #[reactor_test::test]
    fn asserts_nothing() {
        for number in Vec::<u8>::new() {
            assert_eq!(number, 0);
        }
    }

    #[reactor_test::test(asserts_elsewhere)]
    fn asserts_elsewhere() {}

    #[reactor_test::test(panics = "right")]
    fn panics_otherwise() {
        panic!("wrong");
    }

    #[reactor_test::test]
    fn has_no_application(_app: TestApp) {}

    #[reactor_test::test]
    async fn misspells_a_key() {
        TestApp::setup()
            .routes(Router::new())
            .config(json!({"max_body_sise": 1}))
            .await;
    }
}

mod hooks {
    use super::*;

    mod before {
        #[reactor_test::before_each]
        fn prepare() -> Result<(), &'static str> {
            Err("not ready")
        }

        #[reactor_test::test]
        fn never_runs() {
            unreachable!();
        }
    }

    mod before_all {
        type Connected = Result<u8, &'static str>;

        #[reactor_test::before_all]
        fn connect() -> Connected {
            Err("no server")
        }

        #[reactor_test::test]
        #[case(1)]
        #[case(2)]
        fn never_runs(_number: u8) {
            unreachable!();
        }
    }

    #[reactor_test::after_each]
    fn tidy() {
        expect("mess").to_be("order");
    }

    #[reactor_test::after_all]
    fn leave() {
        panic!("the door is stuck");
    }

    #[reactor_test::test]
    fn keeps_its_result() -> bool {
        true
    }
}

mod data {
    use super::*;

    #[reactor_test::test]
    #[case::good(2)]
    #[case::bad(3)]
    fn inline(number: u8) -> bool {
        number.is_multiple_of(2)
    }

    #[reactor_test::test]
    #[cases(Cases::from([1]).union([2]).zip(Cases::named([("one", 1), ("two", 3)])).cross([true]))]
    #[cases([((4, 4), true)])]
    fn provided(((a, b), _): ((u8, u8), bool)) {
        expect(a).to_be(b);
    }

    #[reactor_test::test]
    #[cases(Cases::from([1]).zip([1, 2]))]
    fn uneven(_pair: (u8, u8)) {}

    #[reactor_test::test]
    #[cases(Vec::<u8>::new())]
    fn none(_number: u8) {}

    #[reactor_test::inline((2) => 5)]
    fn double(number: u8) -> u8 {
        number * 2
    }

    #[reactor_test::discover]
    mod found {
        fn helper() -> bool {
            true
        }

        fn test_one() -> bool {
            helper()
        }

        async fn it_works() -> bool {
            helper()
        }

        fn should_fail() -> bool {
            !helper()
        }
    }
}

mod again {
    use super::*;

    #[reactor_test::suite]
    fn patient() -> Suite {
        Suite::new()
            .heading("Again")
            .retry(reactor_test::Retry::new().attempts(5))
    }

    #[reactor_test::test]
    fn by_the_suite() -> bool {
        false
    }

    mod group {
        reactor_test::group!(retry(attempts = 4));

        #[reactor_test::test]
        fn by_the_group() -> bool {
            false
        }

        #[reactor_test::test(retry)]
        fn by_itself() -> bool {
            false
        }
    }

    #[reactor_test::test(retry(pause = 0.05))]
    #[cases([0, 1])]
    fn each_set(index: usize) -> bool {
        static CALLS: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];
        is_call(2 + index as u32, &CALLS[index])
    }

    #[reactor_test::test(retry(flaky = false))]
    fn quietly() -> bool {
        static CALLS: AtomicU32 = AtomicU32::new(0);
        is_call(2, &CALLS)
    }

    #[reactor_test::test(retry(when = |it| it.failures[0].message.contains("busy")))]
    fn decided() {
        static CALLS: AtomicU32 = AtomicU32::new(0);
        panic!("{}", if is_call(2, &CALLS) { "broken" } else { "busy" });
    }

    #[reactor_test::test(retry(attempts = 1), repeat(runs = 6, tolerate = 2))]
    #[cases([0, 1])]
    fn repeated(index: usize) -> bool {
        static CALLS: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];
        is_call(3 + index as u32, &CALLS[index])
    }
}

mod marks {
    use super::*;

    #[reactor_test::test(timeout = 0.2, tags("slow"))]
    async fn waits() {
        std::future::pending::<()>().await;
    }

    #[reactor_test::test(timeout = 0.2, tags("slow"))]
    fn blocks() {
        std::thread::sleep(Duration::from_secs(3600));
    }

    #[reactor_test::test(skip = "no printer")]
    fn skipped() {}

    #[reactor_test::test(todo = "write it")]
    fn left() {}

    #[reactor_test::test(ignore)]
    fn unseen() {}

    #[reactor_test::test]
    fn decides_to_skip() {
        reactor_test::skip("it is Sunday");
    }

    #[reactor_test::test(doubt = "the specification is unclear")]
    fn doubtful() -> bool {
        true
    }

    fn by_sleep(number: u64) -> u64 {
        std::thread::sleep(Duration::from_millis(5));
        number
    }

    #[reactor_test::bench(against(by_sleep), args(3), warmup = 1, calls = 2, iterations = 9)]
    fn at_once(number: u64) -> u64 {
        number
    }
}
