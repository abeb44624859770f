//! Useful throughput against offered load, for clients who hang up. The next word is a path for the plot.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::try_join_all;
use plotters::prelude::*;
use ringpool::BoxError;
use tokio::time::timeout;

use crate::contender::{Callers, Contender, arrivals, deadpool, ringpool};
use crate::{Database, mean};

/// Keeps a core busy for about 20 ms.
const QUERY: &str = "select count(*) from (select generate_series(1, 400000)) as series";
const PATIENCE: Duration = Duration::from_secs(1);
const SHED_AFTER: Duration = Duration::from_millis(100);
const MAX: usize = 32;
/// As multiples of the capacity.
const LOADS: [f64; 6] = [0.5, 0.8, 1.2, 2.0, 3.0, 5.0];
/// At each load. The first part lets the wait queue reach its length.
const RAMP: Duration = Duration::from_secs(6);
const MEASURED: Duration = Duration::from_secs(4);

/// A contender's name, and its useful throughput at each load, both as multiples of the capacity.
type Curve = (String, Vec<(f64, f64)>);

pub async fn run(database: &Database, path: Option<&String>) -> Result<(), BoxError> {
    let config = &database.config;
    let best_size = 2 * std::thread::available_parallelism()?.get();
    let at_best = deadpool(config, best_size).await?;
    let shedding = ringpool(config).max_capacity(MAX).shed_after(SHED_AFTER);
    let contenders = [
        (
            format!("ringpool, up to {MAX}, shed_after"),
            Contender::Ringpool(shedding.build_warmup().await?),
        ),
        (format!("deadpool-postgres at {best_size}"), at_best.clone()),
    ];
    let mut curves = contenders
        .each_ref()
        .map(|(name, _)| (name.clone(), Vec::new()));
    let mut before = capacity(&at_best, best_size).await?;
    for load in LOADS {
        for ((name, contender), (_, points)) in contenders.iter().zip(&mut curves) {
            let useful = useful_rate(contender, load * before).await;
            // Waits for the queries that its clients left running.
            try_join_all((0..best_size).map(|_| contender.query(QUERY))).await?;
            let after = capacity(&at_best, best_size).await?;
            let share = useful / mean(&[before, after]);
            println!(
                "{load} times {before:.0}/s ({after:.0}/s after): {name}: {:.0}% in time",
                100.0 * share
            );
            points.push((load, share));
            before = after;
        }
    }
    let path = path.map_or_else(
        || std::env::temp_dir().join("ringpool-overload.svg"),
        PathBuf::from,
    );
    draw(&path, curves)?;
    println!("Drew {}", path.display());
    Ok(())
}

/// Measured before and after each turn, because the machine's speed drifts.
async fn capacity(contender: &Contender, size: usize) -> Result<f64, BoxError> {
    let callers = Callers::start(contender, QUERY, size);
    let rate = callers.rate(MEASURED).await;
    callers.stop().await?;
    Ok(rate)
}

async fn useful_rate(contender: &Contender, rate: f64) -> f64 {
    let call = |at| {
        let contender = contender.clone();
        async move {
            let answer = timeout(PATIENCE, contender.query(QUERY)).await;
            matches!(answer, Ok(Ok(_))) && (RAMP..RAMP + MEASURED).contains(&at)
        }
    };
    // The load goes on while the last counted calls are served.
    let calls = arrivals(rate, RAMP + MEASURED + PATIENCE, call).await;
    calls.into_iter().filter(|&counts| counts).count() as f64 / MEASURED.as_secs_f64()
}

fn draw(path: &Path, curves: [Curve; 2]) -> Result<(), BoxError> {
    let canvas = SVGBackend::new(path, (760, 400)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .margin(16)
        .x_label_area_size(48)
        .y_label_area_size(68)
        .build_cartesian_2d(0.0..5.0, 0.0..1.3)?;
    chart
        .configure_mesh()
        .x_desc("Offered load, in multiples of the server's capacity")
        .y_desc("Capacity that reached a client in time")
        .y_label_formatter(&|share| format!("{:.0}%", 100.0 * share))
        .label_style(("sans-serif", 16))
        .bold_line_style(BLACK.mix(0.07))
        .max_light_lines(0)
        .draw()?;
    for ((name, points), colour) in curves
        .into_iter()
        .zip([RGBColor(31, 111, 235), RGBColor(219, 109, 40)])
    {
        let line = LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3);
        let key = move |at| Circle::new(at, 4, colour.filled());
        chart.draw_series(line)?.label(name).legend(key);
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::MiddleRight)
        .label_font(("sans-serif", 16))
        .draw()?;
    Ok(canvas.present()?)
}
