//! Tests that take their process with them.

use reactor_data::Database;

#[reactor_test::test]
fn a_passes() -> bool {
    true
}

#[reactor_test::test]
#[cases([1, 2])]
fn b_aborts(_set: u8, _db: Database) {
    eprintln!("going down");
    std::process::abort();
}

#[test]
fn c_exits_as_if_all_were_well() {
    std::process::exit(0);
}

#[reactor_test::test]
fn d_passes(db: Database) -> bool {
    println!("on {:?}", db.dialect());
    true
}
