//! Which of RocksDB's column families holds each [`Family`], and which of them have damage. See "Mending a family" in
//! `docs/storage.md`.
//!
//! A family begins under its plain name, such as `index`. Each rewrite makes an *edition* with the next number, such as
//! `index-1`. While there are two, the older is the *live* one, which reads use, and the newer is the *fresh* one,
//! which is being filled. So dropping the older is what switches over, in one step.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use ebb_disk::{Database, Rocks};
use rocksdb::Options;

use crate::layout::Family;
use crate::{Handle, Result, damaged};

/// Starts the name of an empty file in the store's folder, which says that an edition has damage. It cannot be a key,
/// since it must be written when RocksDB takes no writes, and read before RocksDB begins to compact.
const DAMAGE_FILE: &str = "DAMAGED-";

/// The editions of every family.
pub(crate) struct Families {
    dir: PathBuf,
    /// The options of each family, in the order of [`Family::ALL`].
    options: Vec<Options>,
    /// The editions of each family, in the same order. Only the holder of the writers' lock adds or drops one.
    editions: RwLock<Vec<Editions>>,
    /// How many families have been switched to a fresh edition since the store was opened.
    switches: AtomicU64,
}

struct Editions {
    live: Edition,
    fresh: Option<Edition>,
    /// The state of the live edition.
    health: Health,
}

/// What is known of damage in a live edition. One that has any is not compacted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Health {
    Sound,
    Damaged,
    /// The damage was known when the store was opened, so no compaction has touched the edition in this run.
    DamagedFromTheStart,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Edition {
    number: u64,
    /// The name of the column family.
    name: String,
}

impl Edition {
    fn new(family: Family, number: u64) -> Edition {
        let name = if number == 0 { family.name().to_owned() } else { format!("{}-{number}", family.name()) };
        Edition { number, name }
    }

    /// Returns `None` if `name` is not that of an edition of `family`.
    fn parse(family: Family, name: &str) -> Option<Edition> {
        let suffix = name.strip_prefix(family.name())?;
        let number = if suffix.is_empty() { 0 } else { suffix.strip_prefix('-')?.parse().ok()? };
        Some(Edition::new(family, number))
    }

    fn damage_file(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{DAMAGE_FILE}{}", self.name))
    }

    fn handle<'a>(&self, db: &'a Database) -> Result<Handle<'a>> {
        db.cf_handle(&self.name).ok_or_else(|| damaged("a column family is missing"))
    }
}

impl Families {
    /// Finds the editions of the store in `dir`, which is not open yet.
    pub fn find(dir: &Path, options_of: impl Fn(Family) -> Options) -> Families {
        // A new store has no list. If there is one that cannot be read, opening the store fails and says why.
        let names = Rocks::list_cf(&Options::default(), dir).unwrap_or_default();
        let mut editions = Vec::new();
        for family in Family::ALL {
            let mut found: Vec<Edition> = names.iter().filter_map(|name| Edition::parse(family, name)).collect();
            found.sort();
            let live = found.first().cloned().unwrap_or_else(|| Edition::new(family, 0));
            let fresh = found.get(1).cloned();
            let is_damaged = fresh.is_some() || live.damage_file(dir).exists();
            let health = if is_damaged { Health::DamagedFromTheStart } else { Health::Sound };
            editions.push(Editions { live, fresh, health });
        }
        let options = Family::ALL.map(options_of).into();
        Families { dir: dir.to_owned(), options, editions: RwLock::new(editions), switches: AtomicU64::new(0) }
    }

    /// The name of each column family that RocksDB must open, with its options.
    pub fn to_open(&self) -> Vec<(String, Options)> {
        let mut all = Vec::new();
        for (editions, options) in self.editions().iter().zip(&self.options) {
            let mut of_live = options.clone();
            if editions.health != Health::Sound {
                of_live.set_disable_auto_compactions(true);
            }
            all.push((editions.live.name.clone(), of_live));
            if let Some(fresh) = &editions.fresh {
                all.push((fresh.name.clone(), options.clone()));
            }
        }
        all
    }

    pub fn live<'a>(&self, db: &'a Database, family: Family) -> Result<Handle<'a>> {
        self.editions()[family as usize].live.handle(db)
    }

    pub fn fresh<'a>(&self, db: &'a Database, family: Family) -> Result<Option<Handle<'a>>> {
        self.editions()[family as usize].fresh.as_ref().map(|fresh| fresh.handle(db)).transpose()
    }

    pub fn health(&self, family: Family) -> Health {
        self.editions()[family as usize].health
    }

    pub fn switches(&self) -> u64 {
        self.switches.load(Ordering::SeqCst)
    }

    /// Adds the switches that it took to get the store open.
    pub fn count_earlier_switches(&self, count: u64) {
        self.switches.fetch_add(count, Ordering::SeqCst);
    }

    /// The family that the column family `name` is an edition of, unless that has been dropped.
    pub fn family_of(&self, name: &str) -> Option<Family> {
        let editions = self.editions();
        Family::ALL.into_iter().find(|&family| {
            let Editions { live, fresh, .. } = &editions[family as usize];
            live.name == name || fresh.as_ref().is_some_and(|fresh| fresh.name == name)
        })
    }

    /// Notes that the live edition has damage, and stops its compactions, since one that met the damage would stop all
    /// writes. Returns whether that is news.
    pub fn mark_damaged(&self, db: &Database, family: Family) -> Result<bool> {
        let live = {
            let editions = &mut self.editions_mut()[family as usize];
            if editions.health != Health::Sound {
                return Ok(false);
            }
            editions.health = Health::Damaged;
            editions.live.clone()
        };
        File::create(live.damage_file(&self.dir))?;
        db.set_options_cf(&live.handle(db)?, &[("disable_auto_compactions", "true")])?;
        Ok(true)
    }

    /// Whether the next start will know that the family has damage.
    pub fn is_damage_on_disk(&self, family: Family) -> bool {
        let live = self.editions()[family as usize].live.clone();
        live.damage_file(&self.dir).exists()
    }

    /// Makes an empty fresh edition.
    pub fn add_fresh(&self, db: &Database, family: Family) -> Result<()> {
        let fresh = Edition::new(family, self.editions()[family as usize].live.number + 1);
        db.create_cf(&fresh.name, &self.options[family as usize])?;
        self.editions_mut()[family as usize].fresh = Some(fresh);
        Ok(())
    }

    /// Drops the fresh edition, if there is one.
    pub fn drop_fresh(&self, db: &Database, family: Family) -> Result<()> {
        let fresh = self.editions_mut()[family as usize].fresh.take();
        if let Some(fresh) = fresh {
            db.drop_cf(&fresh.name)?;
        }
        Ok(())
    }

    /// Makes the fresh edition the live one, and drops the other. The fresh one must be complete and durable.
    pub fn switch(&self, db: &Database, family: Family) -> Result<()> {
        let old = {
            let editions = &mut self.editions_mut()[family as usize];
            let Some(fresh) = editions.fresh.take() else { return Ok(()) };
            editions.health = Health::Sound;
            self.switches.fetch_add(1, Ordering::SeqCst);
            std::mem::replace(&mut editions.live, fresh)
        };
        // This fails only if the manifest cannot be written, and then RocksDB takes no more writes. So the old edition,
        // which the next start takes for the live one, misses none.
        db.drop_cf(&old.name)?;
        // A file that stays names an edition that never comes back.
        fs::remove_file(old.damage_file(&self.dir)).ok();
        Ok(())
    }

    fn editions(&self) -> RwLockReadGuard<'_, Vec<Editions>> {
        self.editions.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn editions_mut(&self) -> RwLockWriteGuard<'_, Vec<Editions>> {
        self.editions.write().unwrap_or_else(PoisonError::into_inner)
    }
}
