//! Rebuilds the checkpoint record from its copy in `pg_control`, and from its neighbours.
//!
//! A server that cannot read this record refuses to start, which keeps all that follows safe. So
//! it is rebuilt only where the damage is shown to end with it.

use super::{Mend, find, placed};
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::body::xlog::{CHECKPOINT_ONLINE, CHECKPOINT_SHUTDOWN};
use crate::engines::postgres::codes::DAMAGED_CHECKPOINT;
use crate::engines::postgres::control::{Control, State};
use crate::engines::postgres::layout::{
    CHECKSUM_AT, PAGE, PageHeader, RECORD_HEADER, RecordHeader, checksum,
};
use crate::engines::postgres::managers::XLOG;
use crate::engines::postgres::wal::identity::page_of;
use crate::engines::postgres::wal::{Attempt, Break, Cause, Item, Patches, Reader, Wal};
use crate::error::Result;
use crate::record::Lsn;

/// `XLR_BLOCK_ID_DATA_SHORT`: one byte of length follows, and then the body.
const SHORT_DATA: u8 = 255;
/// How many of the body's last bytes take in its time, which is never zero.
const FROM_TIME: usize = 24;

/// The mend for the record that `pg_control` names, if it is damaged and can be proved.
pub fn checkpoint_body(wal: &Wal, control: &Control) -> Result<Option<Mend>> {
    let (lsn, mut reader) = (control.checkpoint_lsn, Reader::new(wal));
    // A sound record here is the checkpoint, or shows that pg_control is another server's.
    if wal.file(wal.identity.segment_of(lsn)).is_none()
        || wal.identity.record_start(page_of(lsn)) > lsn
        || !lsn.is_multiple_of(8)
        || is_sound(&mut reader, lsn)?
    {
        return Ok(None);
    }
    let length = RECORD_HEADER + 2 + control.checkpoint_body.len();
    let places = Vec::from_iter((0..length as u64).map(|index| wal.identity.byte_of(lsn, index)));
    let found = places.iter().map(|&at| reader.byte(at)).collect::<Result<Vec<u8>>>()?;
    let header = RecordHeader::parse(&found).unwrap_or_default();
    let before = record_before(wal, lsn)?;

    let links = before.into_iter().chain([header.prev]);
    let mut trials = links.flat_map(|prev| {
        [CHECKPOINT_SHUTDOWN, CHECKPOINT_ONLINE].map(|info| record(control, prev, info))
    });
    let by_checksum =
        trials.find(|it| it[CHECKSUM_AT..RECORD_HEADER] == header.checksum.to_le_bytes());
    // Without the checksum, only the record before it can vouch for the place and the link.
    let (right, voucher) = match (by_checksum, before) {
        (Some(right), _) => (right, None),
        (None, Some(prev)) if is_copy_exact(wal, control)? => {
            (record(control, prev, kind(control)), Some(prev))
        }
        _ => return Ok(None),
    };

    let mut patches = Patches::from_iter(places.iter().copied().zip(right));
    let end = places[length - 1] + 1;
    patches.extend((end..end.next_multiple_of(8)).map(|padding| (padding, 0)));
    for (index, &at) in places.iter().enumerate() {
        if at == wal.identity.record_start(page_of(at)) {
            let continued = if index == 0 { 0 } else { length - index };
            add_page_header(&mut reader, page_of(at), continued as u32, &mut patches)?;
        }
    }
    if let Some(prev) = voucher {
        match Reader::with_patches(wal, patches.clone()).attempt(prev, None)? {
            Attempt::Sound { next, flaw, .. } if next == lsn => {
                if let Some(Cause::Header { page, continued }) = flaw {
                    add_page_header(&mut reader, page, continued, &mut patches)?;
                }
            }
            _ => return Ok(None),
        }
    }
    for within in places.iter().copied().skip(8).step_by(8) {
        if is_sound(&mut reader, within)? {
            return Ok(None);
        }
    }
    let mut healed = Reader::with_patches(wal, patches.clone());
    let Attempt::Sound { next, flaw: None, .. } = healed.attempt(lsn, None)? else {
        return Ok(None);
    };
    if !is_whole_hole(&mut healed, control, next, &found)? {
        return Ok(None);
    }

    let mut changes = Patches::new();
    for (at, byte) in patches {
        changes.extend((reader.byte(at)? != byte).then_some((at, byte)));
    }
    let message = match voucher {
        None => "the checkpoint record is damaged, and pg_control holds a copy of its body",
        Some(_) => {
            "the checkpoint record is destroyed, and pg_control and the records around it say what it was"
        }
    };
    let finding = placed(DAMAGED_CHECKPOINT.says(message), wal, lsn, &changes)?;
    Ok(Some(Mend { patches: changes, finding, could_be_torn: false }))
}

fn is_sound(reader: &mut Reader<'_>, lsn: Lsn) -> Result<bool> {
    Ok(matches!(reader.attempt(lsn, None)?, Attempt::Sound { .. }))
}

/// The last place before `lsn` at which a record is due. The record there may be broken.
fn record_before(wal: &Wal, lsn: Lsn) -> Result<Option<Lsn>> {
    let (mut reader, mut last) = (Reader::new(wal), None);
    let start = reader.start_for(page_of(lsn).saturating_sub(PAGE))?;
    reader.walk(start, 0..lsn, |item| last = Some(item.lsn()).filter(|&it| it < lsn).or(last))?;
    Ok(last)
}

/// The record as `CreateCheckPoint` has `XLogRecordAssemble` build it.
fn record(control: &Control, prev: Lsn, info: u8) -> Vec<u8> {
    let body =
        [&[SHORT_DATA, control.checkpoint_body.len() as u8], &control.checkpoint_body[..]].concat();
    let mut header = [0; CHECKSUM_AT];
    header[..4].copy_from_slice(&((RECORD_HEADER + body.len()) as u32).to_le_bytes());
    header[8..16].copy_from_slice(&prev.to_le_bytes());
    header[16..18].copy_from_slice(&[info, XLOG]);
    let sum = checksum(header, crc_fast::crc32_iscsi(&body));
    [&header[..], &sum.to_le_bytes(), &body].concat()
}

/// An online checkpoint writes a record after its redo point, except at `wal_level = minimal` before
/// version 17. There a crashed server replays the same from either kind, and "online" claims less.
fn kind(control: &Control) -> u8 {
    let may_be_idle = control.wal_level == 0 && control.version.0 < 17;
    match control.state {
        _ if control.checkpoint.redo != control.checkpoint_lsn => CHECKPOINT_ONLINE,
        State::ShutDown => CHECKPOINT_SHUTDOWN,
        _ if may_be_idle => CHECKPOINT_ONLINE,
        _ => CHECKPOINT_SHUTDOWN,
    }
}

/// `xlog_redo` moves the copy's next xid on when it replays a later checkpoint.
fn is_copy_exact(wal: &Wal, control: &Control) -> Result<bool> {
    let has_replayed = control.min_recovery_point > 0 || control.state == State::InCrashRecovery;
    let mut is_exact = true;
    if has_replayed {
        wal.for_each(control.checkpoint_lsn, |item| {
            if let Item::Record(record) = item
                && record.lsn > control.checkpoint_lsn
                && let RecordBody::CheckpointOnline(it) | RecordBody::CheckpointShutdown(it) =
                    record.body()
            {
                is_exact &= it.next_xid != control.checkpoint.next_xid;
            }
            Ok(())
        })?;
    }
    Ok(is_exact)
}

fn add_page_header(
    reader: &mut Reader<'_>,
    page: Lsn,
    continued: u32,
    patches: &mut Patches,
) -> Result<()> {
    let wal = reader.wal;
    if !wal.is_header_valid(page, reader.page(page)?, continued) {
        let header = wal.predict_header(page, &PageHeader::default(), continued);
        patches.extend((page..).zip(wal.header_bytes(header)));
    }
    Ok(())
}

/// Whether nothing was lost after the record, which was `found` so. The next one is due at `next`.
fn is_whole_hole(
    healed: &mut Reader<'_>,
    control: &Control,
    next: Lsn,
    found: &[u8],
) -> Result<bool> {
    let (wal, prev) = (healed.wal, Some(control.checkpoint_lsn));
    let Attempt::Broken(cause) = healed.attempt(next, prev)? else { return Ok(true) };
    if find(wal, &Break { lsn: next, prev, cause, resume: None })?.is_some() {
        return Ok(true);
    }
    let is_last = wal.end()?.prev < prev;
    // Zeros that run on to the end of the WAL may have been any number of records.
    let ends_within = found[found.len() - FROM_TIME..].iter().any(|&byte| byte != 0);
    let is_blank = matches!(cause, Cause::Blank | Cause::Page(_));
    Ok(is_last && (control.state == State::ShutDown || (ends_within && is_blank)))
}
