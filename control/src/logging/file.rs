//! A log file, and its rotation by date and size.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use jiff::ZonedDateTime;
use jiff::civil::Date;

use super::queue::{Output, whole_lines};
use super::streams::write_all;
use crate::process::folder_of;
use crate::process::privileges::Account;

/// The settings that shape a log's files.
#[derive(Clone, PartialEq)]
pub(super) struct Rotation {
    pub(super) path: PathBuf,
    pub(super) max_size: u64,
    pub(super) max_files: usize,
}

/// Which of a log's dated files: `reactor-2026-03-30.log`, then `reactor-2026-03-30-1.log`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    date: Date,
    number: u64,
}

pub(super) struct LogFile {
    rotation: Rotation,
    file: File,
    /// None for a log that is not rotated.
    part: Option<Part>,
    /// Whether a full disk cut the last line short.
    torn: bool,
    rotation_failing: bool,
}

impl LogFile {
    pub(super) fn open(rotation: Rotation, owner: Option<&Account>) -> io::Result<Self> {
        let rotates = rotation.max_files > 1 && !is_stream(&rotation.path);
        let part = rotates.then(|| rotation.latest_part(today()));
        let file = rotation.open(part, owner)?;
        Ok(Self {
            rotation,
            file,
            part,
            torn: false,
            rotation_failing: false,
        })
    }

    /// Moves to a new file if the day or the size calls for one. Gives how much of `lines` fits.
    fn make_room(&mut self, part: Part, lines: &[u8], today: Date) -> io::Result<usize> {
        // The size is asked for each time: during an upgrade, two processes append.
        let size = self.file.metadata()?.len();
        let room =
            usize::try_from(self.rotation.max_size.saturating_sub(size)).unwrap_or(usize::MAX);
        let length = whole_lines(lines, room);
        if part.date == today && (length <= room || size == 0) {
            return Ok(length);
        }
        let mut next = self.rotation.latest_part(today);
        if part.date == today {
            next.number = next.number.max(part.number.saturating_add(1));
        }
        self.file = self.rotation.open(Some(next), None)?;
        (self.part, self.torn, self.rotation_failing) = (Some(next), false, false);
        Ok(0)
    }

    fn write_on(&mut self, today: Date, lines: &mut &[u8]) -> io::Result<()> {
        while !lines.is_empty() {
            let length = match self.part.map(|part| self.make_room(part, lines, today)) {
                Some(Ok(length)) => length,
                // An oversized file is better than lost lines.
                Some(Err(error)) if !std::mem::replace(&mut self.rotation_failing, true) => {
                    tracing::error!("cannot rotate {}: {error}", self.name());
                    lines.len()
                }
                _ => lines.len(),
            };
            if self.torn {
                write_all(&self.file, &mut &b"\n"[..])?;
            }
            let mut unwritten = &lines[..length];
            let result = write_all(&self.file, &mut unwritten);
            let written;
            (written, *lines) = lines.split_at(length - unwritten.len());
            self.torn = written.last().is_some_and(|&last| last != b'\n');
            result?;
        }
        Ok(())
    }
}

impl Output for LogFile {
    fn name(&self) -> String {
        format!("the log {}", self.rotation.path.display())
    }

    fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        self.write_on(today(), lines)
    }

    fn reopen(&mut self) -> io::Result<()> {
        // A stream's name may lead to a descriptor that a lesser user cannot open again.
        if !is_stream(&self.rotation.path) {
            self.file = self.rotation.open(self.part, None)?;
            self.torn &= self.file.metadata()?.len() > 0;
        }
        Ok(())
    }
}

impl Rotation {
    fn open(&self, part: Option<Part>, owner: Option<&Account>) -> io::Result<File> {
        let owner = owner.filter(|_| !names_descriptor(&self.path));
        if owner.is_some() {
            check_links(folder_of(&self.path))?;
        }
        create_folder(folder_of(&self.path), owner)?;
        // Root must not follow a link that the owner-to-be could have planted. And a pipe with no
        // reader must fail, not hang.
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY | owner.map_or(0, |_| libc::O_NOFOLLOW);
        let path = part.map_or_else(|| self.path.clone(), |part| self.path_of(part));
        let file = File::options()
            .append(true)
            .create(true)
            .mode(0o640)
            .custom_flags(flags)
            .open(path)?;
        let found = file.metadata()?;
        if let Some(owner) = owner.filter(|_| found.is_file()) {
            if found.nlink() > 1 {
                return Err(io::Error::other(
                    "it has other hard links, so its owner is not changed",
                ));
            }
            owner.give(&file)?;
        }
        if let Some(part) = part {
            self.prune(part);
        }
        Ok(file)
    }

    fn prune(&self, current: Part) {
        let mut others = self.parts();
        others.retain(|&part| part != current);
        others.sort_unstable();
        for &part in others.iter().rev().skip(self.max_files - 1) {
            // Another process may have been first; anything else shows when the next file is made.
            _ = fs::remove_file(self.path_of(part));
        }
    }

    fn latest_part(&self, date: Date) -> Part {
        let of_that_day = self.parts().into_iter().filter(|part| part.date == date);
        of_that_day.max().unwrap_or(Part { date, number: 0 })
    }

    fn parts(&self) -> Vec<Part> {
        let entries = fs::read_dir(folder_of(&self.path))
            .into_iter()
            .flatten()
            .flatten();
        entries
            .filter_map(|entry| part_named(&self.path, &entry.file_name()))
            .collect()
    }

    fn path_of(&self, part: Part) -> PathBuf {
        let (stem, extension) = stem_and_extension(&self.path);
        let number = if part.number == 0 {
            String::new()
        } else {
            format!("-{}", part.number)
        };
        self.path
            .with_file_name(format!("{stem}-{}{number}{extension}", part.date))
    }
}

/// Whether `name` is that of the log at `path` or of one of its dated files.
pub(crate) fn belongs_to_log(path: &Path, name: &OsStr) -> bool {
    path.file_name() == Some(name) || part_named(path, name).is_some()
}

fn part_named(path: &Path, name: &OsStr) -> Option<Part> {
    let (stem, extension) = stem_and_extension(path);
    let middle = name
        .to_str()?
        .strip_prefix(&stem)?
        .strip_prefix('-')?
        .strip_suffix(&extension)?;
    let (date, number) = middle.split_at_checked("2026-03-30".len())?;
    let number = match number {
        "" => 0,
        _ => number.strip_prefix('-')?.parse::<u32>().ok()?.into(),
    };
    Some(Part {
        date: date.parse().ok()?,
        number,
    })
}

fn stem_and_extension(path: &Path) -> (String, String) {
    let stem = path
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    (
        stem,
        path.extension()
            .map(|it| format!(".{}", it.display()))
            .unwrap_or_default(),
    )
}

/// Devices and pipes, such as /dev/stdout, have no dated siblings.
fn is_stream(path: &Path) -> bool {
    names_descriptor(path)
        || fs::symlink_metadata(path)
            .is_ok_and(|it| !it.is_file() && !it.is_dir() && !it.is_symlink())
}

fn names_descriptor(path: &Path) -> bool {
    let names = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"];
    names.iter().any(|name| path.starts_with(name))
}

/// Another user's link on the way could have root make them a file in any folder.
fn check_links(folder: &Path) -> io::Result<()> {
    let is_planted =
        |path: &&Path| fs::symlink_metadata(path).is_ok_and(|it| it.is_symlink() && it.uid() != 0);
    match folder.ancestors().find(is_planted) {
        Some(link) => Err(io::Error::other(format!(
            "{} is a symbolic link that root does not own",
            link.display()
        ))),
        None => Ok(()),
    }
}

fn create_folder(folder: &Path, owner: Option<&Account>) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    fs::create_dir_all(folder)?;
    owner.map_or(Ok(()), |owner| owner.give_path(folder))
}

fn today() -> Date {
    ZonedDateTime::now().date()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(folder: &Path, max_files: usize) -> LogFile {
        LogFile::open(
            Rotation {
                path: folder.join("new/r.log"),
                max_size: 10,
                max_files,
            },
            None,
        )
        .unwrap()
    }

    /// Each file as "name=content", with the dates of `log` and the day after as D0 and D1.
    fn listing(folder: &Path, day: Date) -> Vec<String> {
        let entries = fs::read_dir(folder.join("new")).unwrap().flatten();
        let mut files: Vec<_> = entries
            .map(|it| {
                format!(
                    "{}={}",
                    it.file_name().display(),
                    fs::read_to_string(it.path()).unwrap()
                )
            })
            .map(|it| {
                it.replace(&day.to_string(), "D0")
                    .replace(&day.tomorrow().unwrap().to_string(), "D1")
            })
            .collect();
        files.sort();
        files
    }

    #[test]
    fn files_fill_by_whole_lines_and_the_oldest_go() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = open(folder.path(), 3);
        let day = log.part.unwrap().date;
        fs::write(folder.path().join("new/r-notes.log"), "").unwrap();
        log.write_on(day, &mut &b"aaaa\nbbbb\ncccc\nlonger than a file\n"[..])
            .unwrap();
        assert_eq!(
            listing(folder.path(), day),
            [
                "r-D0-1.log=cccc\n",
                "r-D0-2.log=longer than a file\n",
                "r-D0.log=aaaa\nbbbb\n",
                "r-notes.log="
            ]
        );
        log.write_on(day, &mut "123456789\n".repeat(8).as_bytes())
            .unwrap();
        log.write_on(day.tomorrow().unwrap(), &mut &b"next\n"[..])
            .unwrap();
        assert_eq!(
            listing(folder.path(), day),
            [
                "r-D0-10.log=123456789\n",
                "r-D0-9.log=123456789\n",
                "r-D1.log=next\n",
                "r-notes.log="
            ]
        );
        assert_eq!(log.rotation.latest_part(day).number, 10);
    }

    #[test]
    fn one_file_is_the_plain_path_and_a_restart_appends() {
        let folder = tempfile::tempdir().unwrap();
        for _ in 0..2 {
            open(folder.path(), 1)
                .write(&mut &b"123456789\n"[..])
                .unwrap();
        }
        assert_eq!(
            listing(folder.path(), today()),
            ["r.log=123456789\n123456789\n"]
        );
    }
}
