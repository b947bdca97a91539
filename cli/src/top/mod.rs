//! `shmtimer top`: a live view.

mod interval;
mod view;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use shmtimer::Location;

use crate::duration;
use crate::exit::usage;
use crate::signals::Interrupt;
use crate::snapshot::Snapshot;
use interval::Interval;
use view::Cursor;

/// The shortest interval, which the first always is, and how soon a signal is noticed.
const MOMENT: Duration = Duration::from_millis(100);

/// Watch rates and lateness live, by process, slot and callback
///
/// Rates and lateness are those of the last interval. It only reads the segment, and goes on
/// while the primary restarts.
#[derive(clap::Args)]
pub struct Args {
    /// The time between updates, at least 100ms
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = interval)]
    interval: Duration,
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = duration::parse(text)?;
    if interval < MOMENT { Err(format!("the shortest is {MOMENT:?}")) } else { Ok(interval) }
}

pub fn run(args: Args, location: &Location) -> Result<()> {
    let first = Interval::new(None, Snapshot::at(location)?);
    if !io::stdout().is_terminal() {
        return Err(usage("top needs a terminal; for a pipe or a file, use `shmtimer status`"));
    }
    let interrupt = Interrupt::catch()?;
    let mut top = Top { latest: Ok(first), cursor: Cursor::default() };
    let outcome = ratatui::try_init()
        .and_then(|mut terminal| top.show(&mut terminal, location, args.interval, &interrupt));
    outcome.and(ratatui::try_restore()).context("cannot use the terminal")
}

struct Top {
    /// The segment is mapped afresh each time, so that one that is removed or replaced is let go.
    latest: shmtimer::Result<Interval>,
    cursor: Cursor,
}

impl Top {
    fn show(
        &mut self,
        terminal: &mut DefaultTerminal,
        location: &Location,
        interval: Duration,
        interrupt: &Interrupt,
    ) -> io::Result<()> {
        let (mut due, mut stale) = (Instant::now() + MOMENT, true);
        while !interrupt.is_raised() {
            if Instant::now() >= due {
                let earlier = self.latest.as_ref().ok().map(|latest| &latest.snapshot);
                self.latest = Snapshot::at(location).map(|now| Interval::new(earlier, now));
                (due, stale) = (Instant::now() + interval, true);
            }
            if stale {
                terminal.draw(|frame| match &self.latest {
                    Ok(latest) => view::draw(frame, latest, &self.cursor),
                    Err(error) => view::draw_absence(frame, error),
                })?;
            }
            stale = event::poll(due.saturating_duration_since(Instant::now()).min(MOMENT))?;
            match stale.then(event::read).transpose()? {
                Some(Event::Key(key)) if is_quit(key) => break,
                Some(Event::Key(key)) => self.press(key.code),
                _ => {}
            }
        }
        Ok(())
    }

    fn press(&mut self, key: KeyCode) {
        let Ok(latest) = &self.latest else { return };
        let (pane, position) = (self.cursor.pane, self.cursor.position(latest));
        let last = pane.rows(latest).len().saturating_sub(1);
        let (pane, position) = match key {
            KeyCode::Tab => (pane.next(), Some(0)),
            KeyCode::Down | KeyCode::Char('j') => {
                (pane, Some(position.map_or(0, |n| last.min(n + 1))))
            }
            KeyCode::Up | KeyCode::Char('k') => (pane, position.and_then(|n| n.checked_sub(1))),
            KeyCode::Esc => (pane, None),
            _ => return,
        };
        let row = position.and_then(|position| pane.rows(latest).get(position));
        self.cursor = Cursor { pane, row: row.map(|row| row.labels[0].clone()) };
    }
}

/// A terminal in raw mode sends Ctrl-C as a key.
fn is_quit(key: KeyEvent) -> bool {
    let control = key.modifiers.contains(KeyModifiers::CONTROL);
    key.code == KeyCode::Char('q') || control && key.code == KeyCode::Char('c')
}
