//! Draws an interval on a terminal of any size.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length, Min};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{self, Bar, BarChart, Block, Paragraph, Table, Wrap};

use super::interval::{Interval, Row};
use crate::escape::printable;
use crate::human;
use crate::snapshot::{Figures, Histogram};

const MAX_WARNINGS: usize = 3;
const BAR_WIDTH: u16 = 7;
const NAME_WIDTH: u16 = 18;
const FIGURE_WIDTH: u16 = 8;
/// Each column of figures, with its rank: a narrow terminal keeps the lowest.
const COLUMNS: [(&str, u16); 8] = [
    ("PENDING", 0),
    ("ARMED/s", 3),
    ("CANCEL/s", 5),
    ("FIRED/s", 1),
    ("MISSED/s", 7),
    ("LATE p50", 4),
    ("LATE p99", 2),
    ("LATE max", 6),
];

/// The three tables, one of which has the cursor.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Pane {
    #[default]
    Processes,
    Slots,
    Callbacks,
}

impl Pane {
    const ALL: [Self; 3] = [Self::Processes, Self::Slots, Self::Callbacks];

    pub fn next(self) -> Self {
        Self::ALL[(self as usize + 1) % Self::ALL.len()]
    }

    pub fn rows(self, interval: &Interval) -> &[Row] {
        match self {
            Self::Processes => &interval.processes,
            Self::Slots => &interval.slots,
            Self::Callbacks => &interval.callbacks,
        }
    }

    /// Its title, what one row is, and the heads of its labels.
    fn words(self) -> (&'static str, &'static str, [&'static str; 3]) {
        match self {
            Self::Processes => ("Processes", "process", ["PID", "NAME", "LCORES"]),
            Self::Slots => ("Slots", "slot", ["SLOT", "NAME", "KIND"]),
            Self::Callbacks => ("Callbacks", "callback", ["ID", "NAME", "QUEUED"]),
        }
    }
}

/// Whose histogram is shown.
#[derive(Default)]
pub struct Cursor {
    pub pane: Pane,
    /// A row's first label, which follows it when the rows are sorted anew. `None` is every list.
    pub row: Option<String>,
}

impl Cursor {
    pub fn position(&self, interval: &Interval) -> Option<usize> {
        self.pane.rows(interval).iter().position(|row| Some(&row.labels[0]) == self.row.as_ref())
    }
}

pub fn draw(frame: &mut Frame, interval: &Interval, cursor: &Cursor) {
    let area = frame.area();
    let (summary, warnings) = (summary(interval), warnings(interval));
    let wrapped = |line: &Line| line.width().div_ceil(usize::from(area.width.max(20)) - 8).min(3);
    let warnings_height = warnings.iter().map(wrapped).sum::<usize>() as u16;
    let heights = [Length(3), Length(warnings_height.min(area.height / 4)), Fill(1), Length(1)];
    let [top, alerts, body, keys] = Layout::vertical(heights).areas(area);
    frame.render_widget(Paragraph::new(summary), top);
    frame.render_widget(Paragraph::new(warnings).wrap(Wrap { trim: true }).yellow(), alerts);
    frame.render_widget("q quit   tab next table   up/down choose a row   esc all".dim(), keys);

    // The chart goes first when space is short, and then the tables without the cursor.
    let chart_height = if body.height < 12 { 0 } else { (body.height / 3).clamp(6, 12) };
    let [chart, tables] = Layout::vertical([Length(chart_height), Fill(1)]).areas(body);
    draw_chart(frame, chart, interval, cursor);
    let needed = |pane: Pane| pane.rows(interval).len() as u16 + 3;
    let mut panes = Pane::ALL.to_vec();
    for spare in [cursor.pane.next().next(), cursor.pane.next()] {
        if panes.iter().map(|&pane| needed(pane).min(6)).sum::<u16>() > tables.height {
            panes.retain(|&pane| pane != spare);
        }
    }
    let areas = Layout::vertical(panes.iter().map(|&pane| Fill(needed(pane)))).split(tables);
    for (&pane, &area) in panes.iter().zip(&*areas) {
        draw_table(frame, area, interval, pane, cursor);
    }
}

/// In place of a segment that has gone.
pub fn draw_absence(frame: &mut Frame, error: &shmtimer::Error) {
    let lines = vec![
        Line::from("shmtimer: waiting for the segment".bold()),
        Line::from(printable(&error.to_string()).yellow()),
        Line::from("q quit".dim()),
    ];
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: true }), frame.area());
}

fn summary(interval: &Interval) -> Vec<Line<'static>> {
    let (snapshot, timers) = (&interval.snapshot, &interval.snapshot.timers);
    let [armed, cancelled, fired, missed] = interval.rates(&interval.total);
    let line = |pairs: &[(&'static str, String)]| {
        let spans = pairs
            .iter()
            .flat_map(|(label, value)| [format!("{label} ").cyan(), format!("{value}   ").bold()]);
        spans.collect()
    };
    vec![
        line(&[
            ("shmtimer", snapshot.file_prefix.clone()),
            ("primary", snapshot.primary().map_or("none".to_owned(), |p| p.pid.to_string())),
            ("pages", human::bytes(snapshot.page_size)),
            ("recoveries", snapshot.recoveries.to_string()),
        ]),
        line(&[
            ("pending", timers.pending.to_string()),
            ("allocated", format!("{} of {}", timers.allocated, timers.capacity)),
        ]),
        line(&[
            ("armed/s", armed),
            ("fired/s", fired),
            ("cancelled/s", cancelled),
            ("missed/s", missed),
        ]),
    ]
}

fn warnings(interval: &Interval) -> Vec<Line<'static>> {
    let all = &interval.snapshot.warnings;
    let shown = all.iter().take(MAX_WARNINGS).map(|warning| format!("! {}", warning.message));
    let rest = (all.len() > MAX_WARNINGS)
        .then(|| format!("! and {} more: see `shmtimer status`", all.len() - MAX_WARNINGS));
    shown.chain(rest).map(Line::from).collect()
}

fn draw_chart(frame: &mut Frame, area: Rect, interval: &Interval, cursor: &Cursor) {
    let (subject, Figures { lateness, .. }) = match cursor.position(interval) {
        Some(index) => {
            let row = &cursor.pane.rows(interval)[index];
            (format!("{} {}", cursor.pane.words().1, row.labels[0]), &row.figures)
        }
        None => ("all lists".to_owned(), &interval.total),
    };
    let [p50, p99, max] = lateness.percentiles();
    let title = format!(" Lateness of {subject}: p50 {p50}  p99 {p99}  max {max} ");
    let block = Block::bordered().title(title);
    if lateness.count() == 0 {
        let empty = Paragraph::new("nothing measured in this interval".dim());
        return frame.render_widget(empty.block(block), area);
    }
    let room = usize::from(area.width.saturating_sub(1) / (BAR_WIDTH + 1));
    let bars = bars(lateness, room.max(1));
    // The widget multiplies values by its height, so it gets shares rather than counts.
    let tallest = bars.iter().map(|&(_, count)| count).max().unwrap_or(1) as f64;
    let bars = bars.into_iter().map(|(bucket, count)| {
        let share = count as f64 / tallest;
        let fills_a_row = share * f64::from(area.height.saturating_sub(3)) >= 1.;
        Bar::with_label(Histogram::label(bucket), (share * 1000.).ceil() as u64)
            .text_value(human::count(count as f64))
            .value_style(if fills_a_row { Style::new().black().on_green() } else { Style::new() })
    });
    let chart =
        BarChart::new(bars.collect::<Vec<_>>()).bar_width(BAR_WIDTH).bar_style(Color::Green);
    frame.render_widget(chart.block(block), area);
}

/// Up to `room` buckets with their counts. The worst is always shown, and the first takes in
/// those that do not fit, which its bound covers too.
fn bars(lateness: &Histogram, room: usize) -> Vec<(usize, u64)> {
    let worst = lateness.percentile(100).unwrap_or(0);
    let end = (worst + 1).max(room).min(lateness.buckets.len());
    let first = end.saturating_sub(room);
    let count = |bucket| match bucket == first {
        true => lateness.buckets[..=first].iter().copied().fold(0, u64::saturating_add),
        false => lateness.buckets[bucket],
    };
    (first..end).map(|bucket| (bucket, count(bucket))).collect()
}

fn draw_table(frame: &mut Frame, area: Rect, interval: &Interval, pane: Pane, cursor: &Cursor) {
    let (title, _, heads) = pane.words();
    let wide = area.width >= 70;
    let labels =
        if wide { &[Length(7), Min(NAME_WIDTH), Length(12)][..] } else { &[Length(7), Min(8)] };
    let labels_width = 2 + 7 + if wide { 1 + NAME_WIDTH + 1 + 12 } else { 1 + 8 };
    let room = area.width.saturating_sub(labels_width) / (FIGURE_WIDTH + 1);
    let line = |names: [String; 3], figures: Vec<String>| {
        let figures = figures.into_iter().zip(COLUMNS).filter(|(_, column)| column.1 < room);
        let names = names.into_iter().take(labels.len()).map(Line::from);
        widgets::Row::new(names.chain(figures.map(|(text, _)| Line::from(text).right_aligned())))
    };
    let rows = pane.rows(interval).iter().map(|Row { labels, figures }| {
        let (pending, late) = (figures.pending.to_string(), figures.lateness.percentiles());
        line(labels.clone(), [&[pending][..], &interval.rates(figures), &late].concat())
    });
    let header = line(heads.map(Into::into), COLUMNS.map(|column| column.0.into()).into());
    let figures = COLUMNS.iter().filter(|column| column.1 < room).map(|_| Length(FIGURE_WIDTH));

    let focused = pane == cursor.pane;
    let block = Block::bordered().title(format!(" {title} ({}) ", pane.rows(interval).len()));
    let table = Table::new(rows, labels.iter().copied().chain(figures))
        .header(header.bold())
        .row_highlight_style(Style::new().reversed())
        .block(if focused { block.border_style(Color::Cyan) } else { block });
    let selected = cursor.position(interval).filter(|_| focused);
    frame.render_stateful_widget(
        table,
        area,
        &mut widgets::TableState::new().with_selected(selected),
    );
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use shmtimer::Location;
    use shmtimer_primary::{HugePages, PrimaryOptions};

    use super::*;
    use crate::snapshot::Snapshot;

    /// Two seconds in which one list, that had been in use before, fired `fired` times.
    fn interval(fired: u64) -> Interval {
        let dir = tempfile::tempdir().unwrap();
        let location = Location::in_dir(dir.path(), "view").unwrap();
        let options = PrimaryOptions::new().max_timers(1).huge_pages(HugePages::Never);
        let primary = options.start(&location).unwrap();
        let client = primary.attach().unwrap();
        client.arm_detached(client.plain_slot(), shmtimer::Arm::now()).unwrap();

        let [mut earlier, mut later] = [(); 2].map(|()| Snapshot::at(&location).unwrap());
        later.now_ns = earlier.now_ns + 2_000_000_000;
        earlier.slots[0].lists[0].figures.fired = 100;
        let figures = &mut later.slots[0].lists[0].figures;
        figures.fired = fired.saturating_add(100);
        (figures.lateness.buckets[2], figures.lateness.buckets[22]) = (fired, 1);
        Interval::new(Some(&earlier), later)
    }

    fn screen(interval: &Interval, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, interval, &Cursor::default())).unwrap();
        terminal.backend().buffer().content().iter().map(|cell| cell.symbol()).collect()
    }

    #[test]
    fn rates_and_percentiles_are_those_of_the_interval() {
        let screen = screen(&interval(500), 120, 40);
        assert!(screen.contains("fired/s 250 "), "{screen}");
        assert!(screen.contains("p50 <1.02us  p99 <1.02us  max >537ms"), "{screen}");
    }

    #[test]
    fn any_figures_can_be_drawn_at_any_size() {
        let interval = interval(u64::MAX);
        for (width, height) in [0, 1, 9, 40, 80, 300]
            .into_iter()
            .flat_map(|width| [0, 1, 5, 16, 24, 90].map(|height| (width, height)))
        {
            let screen = screen(&interval, width, height);
            assert!(width < 40 || height < 16 || screen.contains("PENDING"), "{screen}");
        }
    }
}
