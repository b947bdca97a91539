//! The chart: a panel for each workload, with a bar for each implementation on a linear scale.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Results, distinct, rounded, with_commas};
use crate::registry::{DROP_IN, FROM_C, Implementation, OURS, TABLE};
use crate::workloads::MILLION;

const COLUMNS: usize = 3;
const PANEL_WIDTH: i32 = 330;
const NAME_WIDTH: i32 = 100;
const LONGEST_BAR: i32 = 165;
const LINE: i32 = 18;
const TITLE_HEIGHT: i32 = 44;

struct Panel<'a> {
    workload: &'a str,
    bars: Vec<(&'static str, f64)>,
}

pub fn draw_chart(
    results: &Results,
    implementations: &[Implementation],
    path: &Path,
) -> Result<()> {
    let sizes = results.series.iter().map(|series| series.timers);
    let timers = sizes.filter(|&timers| timers <= MILLION).max().context("nothing to chart")?;
    let of_size = results.series.iter().filter(|series| series.timers == timers);
    let panel = |workload| {
        let bar =
            |each: &Implementation| Some((each.name, results.median(workload, timers, each.name)?));
        Panel { workload, bars: implementations.iter().filter_map(bar).collect() }
    };
    let mut panels: Vec<Panel> =
        distinct(of_size.map(|series| &*series.workload)).into_iter().map(panel).collect();
    // A lone bar compares nothing.
    if panels.iter().any(|panel| panel.bars.len() > 1) {
        panels.retain(|panel| panel.bars.len() > 1);
    }

    let rows = panels.len().div_ceil(COLUMNS);
    let most_bars = panels.iter().map(|panel| panel.bars.len()).max().unwrap_or(0);
    let height = TITLE_HEIGHT + LINE * (rows * (most_bars + 2)) as i32;
    let size = (PANEL_WIDTH as u32 * COLUMNS as u32, height as u32);
    let page = SVGBackend::new(path, size).into_drawing_area();
    page.fill(&WHITE)?;
    let title = format!("Nanoseconds at {} timers (shorter is better)", with_commas(timers));
    page.draw_text(&title, &style(22, HPos::Left), (12, TITLE_HEIGHT / 2))?;
    let areas = page.margin(TITLE_HEIGHT, 0, 0, 0).split_evenly((rows, COLUMNS));
    for (panel, area) in panels.iter().zip(&areas) {
        panel.draw(area)?;
    }
    Ok(page.present()?)
}

impl Panel<'_> {
    fn draw(&self, area: &DrawingArea<SVGBackend, Shift>) -> Result<()> {
        area.draw_text(self.workload, &style(17, HPos::Left), (NAME_WIDTH, LINE / 2))?;
        let longest = self.bars.iter().map(|bar| bar.1).fold(0.0, f64::max);
        for (line, &(name, ns)) in (1..).zip(&self.bars) {
            let y = line * LINE + LINE / 2;
            let end = NAME_WIDTH + ((ns / longest * f64::from(LONGEST_BAR)) as i32).max(1);
            let ours = [OURS, TABLE, FROM_C, DROP_IN].contains(&name);
            let colour = if ours { RGBColor(0, 102, 204) } else { RGBColor(160, 166, 173) };
            area.draw_text(name, &style(14, HPos::Right), (NAME_WIDTH - 6, y))?;
            area.draw(&Rectangle::new([(NAME_WIDTH, y - 6), (end, y + 6)], colour.filled()))?;
            area.draw_text(&rounded(ns), &style(14, HPos::Left), (end + 5, y))?;
        }
        Ok(())
    }
}

fn style(size: u32, anchor: HPos) -> TextStyle<'static> {
    TextStyle::from(("sans-serif", size).into_font()).pos(Pos::new(anchor, VPos::Center))
}
