//! Logging that holds nobody up.
//!
//! A write to a full pipe blocks, and so may a program's logger. So lines go into a bounded queue,
//! and a thread writes them. It exists only while there are lines, and nobody joins it.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{mem, process, thread};

use log::{Level, Log, Metadata, Record};

/// How many lines can wait. Later ones are counted and dropped.
const CAPACITY: usize = 1024;
/// A write that has taken this long counts as stuck.
const PATIENCE: Duration = Duration::from_millis(500);

/// A queue of lines, in front of a function that may block.
pub struct Relay<T> {
    write: fn(T),
    report_loss: fn(u64),
    queue: Mutex<Queue<T>>,
    drained: Condvar,
}

struct Queue<T> {
    lines: VecDeque<T>,
    lost: u64,
    /// When the thread began its present write, if there is a thread.
    writing_since: Option<Instant>,
    /// The process that all this is true of. A forked child starts afresh.
    pid: u32,
}

impl<T> Queue<T> {
    const fn new(pid: u32) -> Self {
        Self { lines: VecDeque::new(), lost: 0, writing_since: None, pid }
    }
}

impl<T: Send> Relay<T> {
    /// `report_loss` is told how many lines were dropped, once the others have been written.
    pub const fn new(write: fn(T), report_loss: fn(u64)) -> Self {
        Self { write, report_loss, queue: Mutex::new(Queue::new(0)), drained: Condvar::new() }
    }

    /// Queues a line, and does not wait for it to be written.
    pub fn send(&'static self, line: T) {
        let Some(mut queue) = self.lock() else { return };
        if queue.lines.len() < CAPACITY {
            queue.lines.push_back(line);
        } else {
            queue.lost += 1;
        }
        if queue.writing_since.is_none() {
            // It blocks signals, so its writes fail where they would raise SIGPIPE or SIGXFSZ.
            let writer = crate::thread::spawn("shmtimer-log", || self.drain());
            // If no thread can be had now, the next line tries again.
            queue.writing_since = writer.is_ok().then(Instant::now);
        }
    }

    /// Waits until all is written, but half a second at most, and not at all for a stuck write.
    pub fn flush(&self) {
        let Some(queue) = self.lock() else { return };
        if let Some(since) = queue.writing_since {
            let left = PATIENCE.saturating_sub(since.elapsed());
            drop(self.drained.wait_timeout_while(queue, left, |q| q.writing_since.is_some()));
        }
    }

    /// Gives up in the end, because a fork may have left the mutex locked for good.
    fn lock(&self) -> Option<MutexGuard<'_, Queue<T>>> {
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            if let Ok(mut queue) = self.queue.try_lock() {
                if queue.pid != process::id() {
                    *queue = Queue::new(process::id());
                }
                return Some(queue);
            }
            thread::sleep(Duration::from_micros(10));
        }
        None
    }

    fn drain(&self) {
        loop {
            let mut queue = self.queue.lock().unwrap_or_else(PoisonError::into_inner);
            if queue.lines.is_empty() && queue.lost == 0 {
                queue.writing_since = None;
                return self.drained.notify_all();
            }
            queue.writing_since = Some(Instant::now());
            let next = queue.lines.pop_front().ok_or_else(|| mem::take(&mut queue.lost));
            drop(queue);
            let _ =
                catch_unwind(AssertUnwindSafe(|| next.map_or_else(self.report_loss, self.write)));
        }
    }
}

/// The program's logger, behind a [`Relay`]: `log::warn!(logger: Relayed, ...)`.
pub struct Relayed;

struct Line {
    level: Level,
    target: String,
    module: Option<&'static str>,
    place: (Option<&'static str>, Option<u32>),
    text: String,
}

static LOG: Relay<Line> = Relay::new(
    |Line { level, target, module, place: (file, line), text }| {
        let mut record = Record::builder();
        record.level(level).target(&target).module_path_static(module).file_static(file).line(line);
        log::logger().log(&record.args(format_args!("{text}")).build());
    },
    |lost| log::warn!("dropped {lost} log lines, because the logger did not keep up"),
);

impl Log for Relayed {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record) {
        LOG.send(Line {
            level: record.level(),
            target: record.target().to_owned(),
            module: record.module_path_static(),
            place: (record.file_static(), record.line()),
            text: record.args().to_string(),
        });
    }

    fn flush(&self) {
        LOG.flush();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_writer_gets_the_oldest_lines_in_order_and_a_count_of_the_rest() {
        static WRITTEN: Mutex<Vec<Result<usize, u64>>> = Mutex::new(Vec::new());
        static RELAY: Relay<usize> = Relay::new(
            |line| WRITTEN.lock().unwrap().push(Ok(line)),
            |lost| WRITTEN.lock().unwrap().push(Err(lost)),
        );
        let obstacle = WRITTEN.lock().unwrap();
        (0..3 * CAPACITY).for_each(|line| RELAY.send(line));
        RELAY.flush();
        drop(obstacle);
        while RELAY.queue.lock().unwrap().writing_since.is_some() {
            thread::sleep(Duration::from_millis(1));
        }
        let written = WRITTEN.lock().unwrap();
        let [lines @ .., Err(lost)] = &written[..] else { panic!("no loss was reported") };
        assert!(lines[..CAPACITY].iter().copied().eq((0..CAPACITY).map(Ok)));
        assert_eq!(lines.len() + *lost as usize, 3 * CAPACITY);
    }
}
