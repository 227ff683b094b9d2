//! What a worker remembers of each statement's text.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::Write;
use std::rc::Rc;
use std::sync::Arc;

use crate::driver::Statement;
use crate::driver::postgres::Record;
use crate::error::{Error, Result};
use crate::lexer::{self, Piece};
use crate::settings::Dialect;
use crate::value::Value;

/// SQLite's limit, which is the lowest of the three.
pub(crate) const MAX_PARAMETERS: usize = 32_766;
/// Past this much text, all plans are forgotten.
const MAX_BYTES: usize = 2 << 20;

pub(crate) struct Plan {
    /// With parameters in the database's own spelling.
    pub(crate) text: Arc<str>,
    count: usize,
    /// Which value each `?` takes, unless that is each in turn.
    order: Option<Vec<usize>>,
    pub(crate) only_reads: bool,
    pub(crate) record: Rc<Record>,
}

#[derive(Default)]
pub(crate) struct Plans(RefCell<(ByText, usize)>);

type ByText = HashMap<Box<str>, Rc<Plan>>;

impl Plans {
    #[inline]
    pub(crate) fn get(&self, text: &str, count: usize, dialect: Dialect) -> Result<Rc<Plan>> {
        let (plans, bytes) = &mut *self.0.borrow_mut();
        if let Some(plan) = plans.get(text).filter(|plan| plan.count == count) {
            return Ok(plan.clone());
        }
        let plan = Rc::new(Plan::new(text, count, dialect)?);
        if text.len() < MAX_BYTES / 32 {
            *bytes += text.len() + size_of::<Plan>();
            if *bytes > MAX_BYTES {
                (*plans, *bytes) = Default::default();
            }
            plans.insert(text.into(), plan.clone());
        }
        Ok(plan)
    }
}

impl Plan {
    pub(crate) fn new(source: &str, count: usize, dialect: Dialect) -> Result<Self> {
        if count > MAX_PARAMETERS {
            return Err(Error::misuse(format_args!(
                "a statement may have {MAX_PARAMETERS} values, and this has {count}"
            )));
        } else if source.contains('\0') {
            return Err(Error::misuse("a statement or a name in it has a NUL"));
        }
        let (mut text, mut order) = (String::new(), Vec::new());
        for piece in lexer::pieces(source, dialect, count)? {
            match piece {
                Piece::Text(piece) => text.push_str(piece),
                Piece::Parameter(index) if dialect == Dialect::Postgres => {
                    _ = write!(text, "${}", index + 1)
                }
                Piece::Parameter(index) => {
                    text.push('?');
                    order.push(index);
                }
            }
        }
        Ok(Self {
            text: text.into(),
            count,
            order: Some(order)
                .filter(|it| dialect != Dialect::Postgres && !it.iter().copied().eq(0..count)),
            only_reads: lexer::only_reads(source, dialect),
            record: Rc::default(),
        })
    }

    #[inline]
    pub(crate) fn with(&self, mut values: Vec<Value>) -> Result<Statement> {
        if let Some(why) = values.iter().find_map(Value::fault) {
            return Err(Error::misuse(format_args!(
                "a value cannot be written as JSON: {why}"
            )));
        } else if let Some(order) = &self.order {
            values = order.iter().map(|&index| values[index].clone()).collect();
        }
        Ok(Statement {
            text: self.text.clone(),
            values,
            is_script: false,
        })
    }
}
