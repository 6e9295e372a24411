//! Evaluates a workload once with Ascent: its serial form for one worker, else its parallel form.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Instant;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[allow(warnings, clippy::all, reason = "generated")]
mod program {
    include!(concat!(env!("OUT_DIR"), "/program.rs"));

    pub(crate) use parallel::run as run_parallel;
    pub(crate) use serial::run as run_serial;
}

fn main() {
    let (folder, workers) = harness::arguments();
    let start = Instant::now();
    let loaded = || harness::report_load(start);
    if workers == 1 {
        program::run_serial(&folder, loaded);
    } else {
        let pool = ascent::rayon::ThreadPoolBuilder::new().num_threads(workers);
        pool.build_global().expect("the first thread pool");
        program::run_parallel(&folder, loaded);
    }
}

/// It has no order, so a program that sorts symbols does not build, and is left out.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Symbol(u32);

#[derive(Default)]
struct Symbols {
    numbers: HashMap<Rc<str>, Symbol>,
    texts: Vec<Rc<str>>,
}

impl Symbols {
    fn starting_with(texts: &[&str]) -> Self {
        let mut symbols = Self::default();
        for text in texts {
            symbols.intern(text);
        }
        symbols
    }

    fn intern(&mut self, text: &str) -> Symbol {
        if let Some(&symbol) = self.numbers.get(text) {
            return symbol;
        }
        let (symbol, text) = (Symbol(self.texts.len() as u32), Rc::<str>::from(text));
        self.texts.push(text.clone());
        self.numbers.insert(text, symbol);
        symbol
    }

    #[allow(dead_code, reason = "some programs have only numbers")]
    fn text(&self, symbol: Symbol) -> &str {
        &self.texts[symbol.0 as usize]
    }
}
