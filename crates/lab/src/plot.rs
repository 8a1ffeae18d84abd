//! Small SVG figures: a grid of panels on white, over one shared legend.
//!
//! A label keeps its colour across the panels of a figure. An empty label stays out of the legend.

mod axis;
mod render;

use std::path::Path;

use anyhow::{Context, Result};

pub use axis::Axis;

type Point = (f64, f64);

/// One chart of a figure.
pub struct Panel {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
    references: Vec<(String, f64)>,
    cells: Vec<Cell>,
}

struct Series {
    label: String,
    mark: Mark,
    points: Vec<Point>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Line,
    Dashed,
    Dotted,
    Bar,
}

/// A rectangle of a heat map, with its shade from 0 (dark) to 1 (light).
pub struct Cell {
    pub corners: [Point; 2],
    pub shade: f64,
}

impl Panel {
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self {
            title: title.into(),
            x,
            y,
            series: Vec::new(),
            references: Vec::new(),
            cells: Vec::new(),
        }
    }

    /// Adds a plain line.
    pub fn line(self, label: &str, points: impl IntoIterator<Item = Point>) -> Self {
        self.with(label, Mark::Line, points)
    }

    /// Adds a dashed line.
    pub fn dashed(self, label: &str, points: impl IntoIterator<Item = Point>) -> Self {
        self.with(label, Mark::Dashed, points)
    }

    /// Adds a line with a dot on each point, for a few measurements.
    pub fn dotted(self, label: &str, points: impl IntoIterator<Item = Point>) -> Self {
        self.with(label, Mark::Dotted, points)
    }

    /// Adds one bar to each group of an [`Axis::categories`].
    pub fn bars(self, label: &str, heights: impl IntoIterator<Item = f64>) -> Self {
        self.with(label, Mark::Bar, (0..).map(f64::from).zip(heights))
    }

    /// Adds a grey horizontal line, labelled in place.
    pub fn reference(mut self, label: &str, y: f64) -> Self {
        self.references.push((label.to_owned(), y));
        self
    }

    /// Adds a heat map. Give both axes a range.
    pub fn heat(mut self, cells: impl IntoIterator<Item = Cell>) -> Self {
        self.cells.extend(cells);
        self
    }

    fn with(mut self, label: &str, mark: Mark, points: impl IntoIterator<Item = Point>) -> Self {
        let drawable = |&(x, y): &Point| self.x.can_show(x) && self.y.can_show(y);
        let points = points.into_iter().filter(drawable).collect();
        let label = label.to_owned();
        self.series.push(Series {
            label,
            mark,
            points,
        });
        self
    }
}

/// Writes `panels` to `path`, `columns` to a row, and makes the folder if it is missing.
pub fn save(path: &Path, columns: usize, panels: &[Panel]) -> Result<()> {
    let svg = render::figure(columns, panels)?;
    path.parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::write(path, svg))
        .with_context(|| format!("cannot write {}", path.display()))
}
