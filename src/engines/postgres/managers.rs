//! Resource managers and their operations, spelt as `pg_waldump` spells them.

use std::sync::LazyLock;

use super::version::Version;

pub const XLOG: u8 = 0;
pub const TRANSACTION: u8 = 1;
pub const STORAGE: u8 = 2;
pub const CLOG: u8 = 3;
pub const DATABASE: u8 = 4;
pub const TABLESPACE: u8 = 5;
pub const MULTIXACT: u8 = 6;
pub const RELMAP: u8 = 7;
pub const STANDBY: u8 = 8;
pub const HEAP2: u8 = 9;
pub const HEAP: u8 = 10;
pub const BTREE: u8 = 11;
pub const COMMIT_TS: u8 = 18;
/// Extensions number their managers from here.
const FIRST_CUSTOM: u8 = 128;

/// Each manager's name, and its operations in 13, in order of the high half of the info byte.
const MANAGERS: [(&str, &str); 22] = [
    (
        "XLOG",
        "CHECKPOINT_SHUTDOWN CHECKPOINT_ONLINE NOOP NEXTOID SWITCH BACKUP_END PARAMETER_CHANGE RESTORE_POINT FPW_CHANGE END_OF_RECOVERY FPI_FOR_HINT FPI - OVERWRITE_CONTRECORD",
    ),
    ("Transaction", "COMMIT PREPARE ABORT COMMIT_PREPARED ABORT_PREPARED ASSIGNMENT"),
    ("Storage", "- CREATE TRUNCATE"),
    ("CLOG", "ZEROPAGE TRUNCATE"),
    ("Database", "CREATE DROP"),
    ("Tablespace", "CREATE DROP"),
    ("MultiXact", "ZERO_OFF_PAGE ZERO_MEM_PAGE CREATE_ID TRUNCATE_ID"),
    ("RelMap", "UPDATE"),
    ("Standby", "LOCK RUNNING_XACTS INVALIDATIONS"),
    (
        "Heap2",
        "REWRITE CLEAN FREEZE_PAGE CLEANUP_INFO VISIBLE MULTI_INSERT LOCK_UPDATED NEW_CID - - - - - MULTI_INSERT+INIT",
    ),
    (
        "Heap",
        "INSERT DELETE UPDATE TRUNCATE HOT_UPDATE HEAP_CONFIRM LOCK INPLACE INSERT+INIT - UPDATE+INIT - HOT_UPDATE+INIT",
    ),
    (
        "Btree",
        "INSERT_LEAF INSERT_UPPER INSERT_META SPLIT_L SPLIT_R INSERT_POST DEDUP DELETE UNLINK_PAGE UNLINK_PAGE_META NEWROOT MARK_PAGE_HALFDEAD VACUUM REUSE_PAGE META_CLEANUP",
    ),
    (
        "Hash",
        "INIT_META_PAGE INIT_BITMAP_PAGE INSERT ADD_OVFL_PAGE SPLIT_ALLOCATE_PAGE SPLIT_PAGE SPLIT_COMPLETE MOVE_PAGE_CONTENTS SQUEEZE_PAGE DELETE SPLIT_CLEANUP UPDATE_META_PAGE VACUUM_ONE_PAGE",
    ),
    (
        "Gin",
        "- CREATE_PTREE INSERT SPLIT VACUUM_PAGE DELETE_PAGE UPDATE_META_PAGE INSERT_LISTPAGE DELETE_LISTPAGE VACUUM_DATA_LEAF_PAGE",
    ),
    ("Gist", "PAGE_UPDATE DELETE PAGE_REUSE PAGE_SPLIT - - PAGE_DELETE ASSIGN_LSN"),
    ("Sequence", "LOG"),
    (
        "SPGist",
        "- ADD_LEAF MOVE_LEAFS ADD_NODE SPLIT_TUPLE PICKSPLIT VACUUM_LEAF VACUUM_ROOT VACUUM_REDIRECT",
    ),
    (
        "BRIN",
        "CREATE_INDEX INSERT UPDATE SAMEPAGE_UPDATE REVMAP_EXTEND DESUMMARIZE - - - INSERT+INIT UPDATE+INIT",
    ),
    ("CommitTs", "ZEROPAGE TRUNCATE SETTS"),
    ("ReplicationOrigin", "SET DROP"),
    ("Generic", "Generic"),
    ("LogicalMessage", "MESSAGE"),
];

/// What later versions changed: the version, the manager, the first info byte, and the new names.
const CHANGES: [(u8, &str, u8, &str); 10] = [
    (14, "Transaction", 0x60, "INVALIDATION"),
    (14, "Heap2", 0x10, "PRUNE VACUUM FREEZE_PAGE"),
    (14, "CommitTs", 0x20, "-"),
    (15, "Database", 0x00, "CREATE_FILE_COPY CREATE_WAL_LOG DROP"),
    (17, "XLOG", 0xE0, "CHECKPOINT_REDO"),
    (17, "Heap2", 0x10, "PRUNE_ON_ACCESS PRUNE_VACUUM_SCAN PRUNE_VACUUM_CLEANUP"),
    (19, "XLOG", 0xC0, "ASSIGN_LSN"),
    (19, "XLOG", 0xF0, "LOGICAL_DECODING_STATUS_CHANGE"),
    (19, "Heap2", 0x40, "-"),
    (19, "Gist", 0x70, "-"),
];

static CUSTOM: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..=u8::MAX).map(|id| format!("custom{id:03}")).collect());
static UNKNOWN: LazyLock<Vec<String>> =
    LazyLock::new(|| (0..16).map(|op| format!("UNKNOWN ({:x})", op << 4)).collect());

/// Whether a server could have written `manager`.
#[inline]
pub fn is_valid(manager: u8) -> bool {
    usize::from(manager) < MANAGERS.len() || manager >= FIRST_CUSTOM
}

#[inline]
pub fn name(manager: u8) -> &'static str {
    MANAGERS.get(usize::from(manager)).map_or_else(|| &*CUSTOM[usize::from(manager)], |it| it.0)
}

/// The built-in managers' names.
pub fn names() -> impl Iterator<Item = &'static str> {
    MANAGERS.iter().map(|manager| manager.0)
}

/// The names of one version's operations.
pub struct Operations([[&'static str; 16]; MANAGERS.len()]);

impl Operations {
    pub fn of(version: Version) -> Self {
        let mut table = [["-"; 16]; MANAGERS.len()];
        let changes = CHANGES.iter().filter(|change| change.0 <= version.0);
        for (row, (manager, first_names)) in table.iter_mut().zip(MANAGERS) {
            let later = changes.clone().filter(|it| it.1 == manager).map(|it| (it.2, it.3));
            for (info, names) in [(0, first_names)].into_iter().chain(later) {
                let slots = row[usize::from(info >> 4)..].iter_mut();
                slots.zip(names.split(' ')).for_each(|(slot, name)| *slot = name);
            }
        }
        // A transaction record's top bit only says that more fields follow.
        table[usize::from(TRANSACTION)].copy_within(..8, 8);
        Self(table)
    }

    #[inline]
    pub fn name(&self, manager: u8, info: u8) -> &'static str {
        let op = usize::from(info >> 4);
        let known = self.0.get(usize::from(manager)).map(|row| row[op]);
        known.filter(|name| name.len() > 1).unwrap_or_else(|| &UNKNOWN[op])
    }
}
