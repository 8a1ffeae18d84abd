//! Turns panels into SVG text.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Mark, Panel, Series};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
    RGBColor(140, 110, 60),
];
const INK: RGBColor = RGBColor(40, 40, 40);
const GREY: RGBColor = RGBColor(120, 120, 120);
const GRID: RGBColor = RGBColor(232, 232, 232);
const LEGEND_ROW: i32 = 22;

fn text(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&INK)
}

pub(super) fn figure(columns: usize, panels: &[Panel]) -> Result<String> {
    let columns = columns.clamp(1, panels.len().max(1));
    let rows = panels.len().div_ceil(columns).max(1);
    let (width, row_height) = match columns {
        1 => (720, 340),
        2 => (880, 300),
        _ => (960, 270),
    };
    let mut legend: Vec<&Series> = Vec::new();
    for series in panels.iter().flat_map(|panel| &panel.series) {
        if !series.label.is_empty() && legend.iter().all(|seen| seen.label != series.label) {
            legend.push(series);
        }
    }
    let places = legend_places(&legend, width);
    let grid_height = rows as i32 * row_height;
    let legend_height = places.last().map_or(0, |&(_, y)| y + LEGEND_ROW);

    let mut svg = String::new();
    {
        let size = (width as u32, (grid_height + legend_height) as u32);
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        let (grid, foot) = root.split_vertically(grid_height);
        for (panel, area) in panels.iter().zip(grid.split_evenly((rows, columns))) {
            draw_panel(&area, panel, &legend)?;
        }
        for (series, place) in legend.iter().zip(places) {
            draw_key(&foot, series, colour(series, &legend), place)?;
        }
        root.present()?;
    }
    Ok(svg.replace(" opacity=\"1\"", ""))
}

fn colour(series: &Series, legend: &[&Series]) -> RGBColor {
    let index = legend.iter().position(|key| key.label == series.label);
    COLOURS[index.unwrap_or(0) % COLOURS.len()]
}

/// Flows the keys into rows. SVG text has no width until it is shown, so a letter counts as 7 px.
fn legend_places(legend: &[&Series], width: i32) -> Vec<(i32, i32)> {
    const INDENT: i32 = 66;
    let (mut x, mut y) = (INDENT, 8);
    let place = |series: &&Series| {
        let length = 48 + 7 * series.label.chars().count() as i32;
        if x + length > width && x > INDENT {
            (x, y) = (INDENT, y + LEGEND_ROW);
        }
        x += length;
        (x - length, y)
    };
    legend.iter().map(place).collect()
}

fn draw_key(area: &Area, series: &Series, colour: RGBColor, (x, y): (i32, i32)) -> Result<()> {
    let (strokes, width): (&[_], _) = match series.mark {
        Mark::Dashed => (&[(0, 8), (14, 22)], 2),
        Mark::Bar => (&[(8, 22)], 10),
        Mark::Line | Mark::Dotted => (&[(0, 22)], 2),
    };
    for (from, to) in strokes {
        let ends = [(x + from, y), (x + to, y)];
        area.draw(&PathElement::new(ends, colour.stroke_width(width)))?;
    }
    let style = text(15).pos(Pos::new(HPos::Left, VPos::Center));
    Ok(area.draw_text(&series.label, &style, (x + 28, y))?)
}

fn draw_panel(area: &Area, panel: &Panel, legend: &[&Series]) -> Result<()> {
    let is_bar = |series: &&Series| series.mark == Mark::Bar;
    let bar_width = 0.8 / panel.series.iter().filter(is_bar).count() as f64;
    let points = || panel.series.iter().flat_map(|series| &series.points);
    let levels = panel.references.iter().map(|&(_, level)| level);
    let bar_foot = panel.series.iter().find(is_bar).map(|_| 0.0);
    let heights = points().map(|point| point.1).chain(levels).chain(bar_foot);
    let x = panel.x.fit(points().map(|point| point.0), 0.0);
    let y = panel.y.fit(heights.filter(|&y| panel.y.can_show(y)), 0.05);

    let title = text(17).pos(Pos::new(HPos::Left, VPos::Top));
    area.draw_text(&panel.title, &title, (66, 10))?;
    let mut chart = ChartBuilder::on(area)
        .margin(8)
        .margin_top(34)
        .margin_right(22)
        .x_label_area_size(40)
        .y_label_area_size(58)
        .build_cartesian_2d(x.clone(), y.clone())?;
    chart
        .configure_mesh()
        .bold_line_style(GRID)
        .axis_style(GREY)
        .label_style(text(14))
        .axis_desc_style(text(15))
        .x_desc(&panel.x.label)
        .y_desc(&panel.y.label)
        .draw()?;

    let cells = panel.cells.iter();
    chart.draw_series(cells.map(|cell| Rectangle::new(cell.corners, heat(cell.shade).filled())))?;
    for (label, level) in &panel.references {
        let ends = [(x.low, *level), (x.high, *level)];
        chart.draw_series([PathElement::new(ends, GREY)])?;
        let corner = Pos::new(HPos::Right, VPos::Bottom);
        let label = Text::new(label.clone(), (-2, -2), text(14).color(&GREY).pos(corner));
        chart.draw_series([EmptyElement::at(ends[1]) + label])?;
    }
    let mut bar_offset = -0.4;
    for series in &panel.series {
        let colour = colour(series, legend);
        let stroke = colour.stroke_width(2);
        let mut points = series.points.clone();
        points.dedup_by_key(|point| chart.backend_coord(point));
        if series.mark == Mark::Dotted {
            chart.draw_series(points.iter().map(|&at| Circle::new(at, 3, colour.filled())))?;
        }
        match series.mark {
            Mark::Line | Mark::Dotted => chart.draw_series(LineSeries::new(points, stroke))?,
            Mark::Dashed => chart.draw_series(DashedLineSeries::new(points, 8, 5, stroke))?,
            Mark::Bar => {
                let left = bar_offset;
                bar_offset += bar_width;
                chart.draw_series(points.iter().map(|&(group, height)| {
                    let corners = [(group + left, y.low), (group + bar_offset, height)];
                    Rectangle::new(corners, colour.filled())
                }))?
            }
        };
    }
    Ok(())
}

/// From dark violet through teal to yellow, growing lighter all the way.
fn heat(shade: f64) -> RGBColor {
    const STOPS: [[f64; 3]; 3] = [[45., 10., 80.], [33., 145., 140.], [253., 231., 37.]];
    let position = shade.clamp(0.0, 1.0) * 2.0;
    let stop = (position as usize).min(1);
    let [red, green, blue] = [0, 1, 2].map(|channel| {
        let (from, to) = (STOPS[stop][channel], STOPS[stop + 1][channel]);
        (from + (to - from) * (position - stop as f64)) as u8
    });
    RGBColor(red, green, blue)
}
