//! Draws a run's size, load and wait over time.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;
use ringpool::{BoxError, Status};

use crate::model::{Outcome, Scenario};

/// In seconds, as all times here.
const STEP: f64 = 2.0;
const INK: RGBColor = RGBColor(31, 111, 235);
const PALE: RGBColor = RGBColor(166, 200, 250);
const ACCENT: RGBColor = RGBColor(219, 109, 40);

type Series = (&'static str, RGBColor, Vec<(f64, f64)>);

pub fn draw(path: &Path, scenario: &Scenario, outcome: &Outcome) -> Result<(), BoxError> {
    let steps = (scenario.length / STEP) as u32;
    let over_time = |value: &dyn Fn(f64) -> f64| {
        let times = (0..steps).map(|step| STEP * f64::from(step));
        times.map(|at| (at, value(at))).collect()
    };
    let gauge = |value: fn(&Status) -> usize| {
        let frames = outcome.frames.iter();
        frames
            .map(|(at, status)| (*at, value(status) as f64))
            .collect()
    };
    let served = |at| outcome.throughput(at..at + STEP);
    let wait = |at| outcome.p99_wait(at..at + STEP);

    let canvas = SVGBackend::new(path, (900, 720)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let panels: [(&str, Vec<Series>); 3] = [
        (
            "Size (items)",
            vec![
                ("open", PALE, gauge(|status| status.size)),
                (
                    "server's peak",
                    ACCENT,
                    over_time(&|at| scenario.capacity.peak(at).unwrap_or_default() as f64),
                ),
                ("target", INK, gauge(|status| status.target)),
            ],
        ),
        (
            "Load (requests a second)",
            vec![
                (
                    "offered",
                    ACCENT,
                    over_time(&|at| scenario.arrival_rate(at)),
                ),
                ("served", INK, over_time(&served)),
            ],
        ),
        (
            "Wait for an item (seconds)",
            vec![("p99", INK, over_time(&wait))],
        ),
    ];
    for (area, (title, series)) in canvas.split_evenly((3, 1)).iter().zip(panels) {
        draw_panel(area, title, scenario.length, series)?;
    }
    Ok(canvas.present()?)
}

fn draw_panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    title: &str,
    length: f64,
    series: Vec<Series>,
) -> Result<(), BoxError> {
    let values = series
        .iter()
        .flat_map(|(_, _, points)| points)
        .map(|&(_, y)| y);
    let top = values.fold(f64::MIN_POSITIVE, f64::max) * 1.1;
    let mut chart = ChartBuilder::on(area)
        .caption(title, ("sans-serif", 20))
        .margin(12)
        .x_label_area_size(24)
        .y_label_area_size(48)
        .build_cartesian_2d(0.0..length, 0.0..top)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.07))
        .y_labels(5)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&|seconds| format!("{seconds} s"))
        .y_label_formatter(&|value| value.to_string())
        .draw()?;
    for (name, colour, points) in series {
        let style = colour.stroke_width(2);
        let key = move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style);
        chart
            .draw_series(LineSeries::new(points, style))?
            .label(name)
            .legend(key);
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 15));
    Ok(legend.draw()?)
}
