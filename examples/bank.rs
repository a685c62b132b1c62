//! A bank that makes random transfers until it is killed, and never loses or half-makes one.
//!
//! Run it as `cargo run --example bank DIR METHOD`. `DIR/bank.dat` holds 100 accounts and then the
//! count of transfers, each a little-endian `i64`. The count is printed after each commit.

use std::convert::Infallible;
use std::error::Error;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use walmend::{Checkpoint, Method, Store, Transaction};

const ACCOUNTS: u64 = 100;
const OPENING_BALANCE: i64 = 1000;
/// The slot after the accounts.
const COUNT: u64 = ACCOUNTS;
const SLOT: u64 = size_of::<i64>() as u64;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn add(txn: &mut Transaction<'_>, slot: u64, amount: i64) -> Result<i64> {
    let mut bytes = [0; SLOT as usize];
    txn.read_for_update(slot * SLOT, &mut bytes)?;
    let sum = i64::from_le_bytes(bytes) + amount;
    txn.write(slot * SLOT, &sum.to_le_bytes())?;
    Ok(sum)
}

fn open_accounts(store: &Store) -> Result<()> {
    let mut txn = store.begin()?;
    if txn.size()? == 0 {
        txn.resize((ACCOUNTS + 1) * SLOT)?;
        txn.write(0, &OPENING_BALANCE.to_le_bytes().repeat(ACCOUNTS as usize))?;
        txn.commit()?;
        // Not needed for safety: it lets `od` show the accounts from the start.
        store.checkpoint(Checkpoint::Quiescent)?;
    }
    Ok(())
}

fn run(folder: &Path, method: Method) -> Result<Infallible> {
    std::fs::create_dir_all(folder)?;
    let store = Store::open_or_create(folder.join("bank.wlog"), folder.join("bank.dat"), method)?;
    open_accounts(&store)?;
    loop {
        let from = fastrand::u64(..ACCOUNTS);
        let to = (from + fastrand::u64(1..ACCOUNTS)) % ACCOUNTS;
        let amount = fastrand::i64(1..=100);

        let mut txn = store.begin()?;
        if add(&mut txn, from, -amount)? < 0 {
            txn.abort()?;
            continue;
        }
        add(&mut txn, to, amount)?;
        let count = add(&mut txn, COUNT, 1)?;
        txn.commit()?;
        writeln!(std::io::stdout(), "{count}")?;
    }
}

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    let method = args.get(1).and_then(|name| name.to_str()?.parse().ok());
    let ([folder, _], Some(method)) = (&args[..], method) else {
        eprintln!("usage: bank DIR undo|redo|undo-redo");
        return ExitCode::from(2);
    };
    let Err(error) = run(Path::new(folder), method);
    eprintln!("bank: {error}");
    ExitCode::FAILURE
}
