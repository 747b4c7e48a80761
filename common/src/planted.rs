//! Bugs planted on purpose, to prove that the tests can catch their kind.
//!
//! A debug build turns on the one that `EBB_PLANTED_BUG` names. A release build has none: there
//! [`Bug::is_planted`] is the constant `false`, and the variable is never read.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    AnswerBeforeSyncing,
    ReadWithoutLease,
    ReaderBeforeCatchUp,
    DropDirtyEntry,
    SkipFence,
    PurgeTombstoneEarly,
    PromoteOverAWrite,
    ForgetExtraReaders,
    /// The collector reads an object's key while the upload can still be committed.
    CollectWithoutClosing,
    /// A copy with a lost value calls itself current before it has asked the copies that will then be dropped.
    DropCopyBeforeHealing,
}

impl Bug {
    pub const ALL: [Bug; 10] = [
        Bug::AnswerBeforeSyncing,
        Bug::ReadWithoutLease,
        Bug::ReaderBeforeCatchUp,
        Bug::DropDirtyEntry,
        Bug::SkipFence,
        Bug::PurgeTombstoneEarly,
        Bug::PromoteOverAWrite,
        Bug::ForgetExtraReaders,
        Bug::CollectWithoutClosing,
        Bug::DropCopyBeforeHealing,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Bug::AnswerBeforeSyncing => "answer-before-syncing",
            Bug::ReadWithoutLease => "read-without-lease",
            Bug::ReaderBeforeCatchUp => "read-token-before-catch-up",
            Bug::DropDirtyEntry => "drop-dirty-entry",
            Bug::SkipFence => "skip-fence",
            Bug::PurgeTombstoneEarly => "purge-tombstone-early",
            Bug::PromoteOverAWrite => "promote-over-a-write",
            Bug::ForgetExtraReaders => "forget-extra-readers",
            Bug::CollectWithoutClosing => "collect-without-closing",
            Bug::DropCopyBeforeHealing => "drop-copy-before-healing",
        }
    }

    #[cfg(planted_bugs)]
    pub fn is_planted(self) -> bool {
        static NAMED: std::sync::LazyLock<String> =
            std::sync::LazyLock::new(|| std::env::var("EBB_PLANTED_BUG").unwrap_or_default());
        *NAMED == self.name()
    }

    #[cfg(not(planted_bugs))]
    pub const fn is_planted(self) -> bool {
        false
    }
}
