//! Draws each proxy's CPU time per call as an SVG file: a bar for the median, and a whisker for the
//! spread.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;

use crate::figure::Figure;

const ROW: u32 = 24;
const LEFT: f64 = 90.0;
const LONGEST_BAR: f64 = 460.0;

/// One scene's figure for each peer. The relay's figure is first.
pub struct Group {
    pub title: String,
    pub bars: Vec<(&'static str, Figure)>,
}

pub fn draw(groups: &[Group]) -> Result<()> {
    let (mut shapes, mut y) = (String::new(), 0);
    for Group { title, bars } in groups {
        y += ROW + 8;
        writeln!(
            shapes,
            r#"<text x="12" y="{y}" font-weight="bold">CPU for a call: {title}</text>"#
        )?;
        let scale = LONGEST_BAR / bars.iter().map(|(_, it)| it.spread().1).fold(0.0, f64::max);
        for (position, (name, figure)) in bars.iter().enumerate() {
            y += ROW;
            let (median, (least, most)) = (figure.median(), figure.spread());
            let (from, to) = (LEFT + least * scale, LEFT + most * scale);
            let (width, colour) =
                (median * scale, if position == 0 { "#2f6fde" } else { "#aab2bd" });
            writeln!(
                shapes,
                r##"<g transform="translate(0 {y})"><text x="12">{name}</text><rect x="{LEFT}" y="-14" width="{width:.0}" height="18" fill="{colour}"/><path d="M{from:.0} -5H{to:.0}" stroke="#111" stroke-width="2"/><text x="{to:.0}" dx="8">{median:.1} µs</text></g>"##
            )?;
        }
    }
    let (path, height) = (Path::new(env!("CARGO_TARGET_TMPDIR")).join("cpu.svg"), y + ROW);
    let root = r#"xmlns="http://www.w3.org/2000/svg" font-family="sans-serif" font-size="14""#;
    let paper = r#"<rect width="100%" height="100%" fill="white"/>"#;
    let svg = format!("<svg {root} width=\"640\" height=\"{height}\">\n{paper}\n{shapes}</svg>\n");
    std::fs::write(&path, svg)?;
    println!("\nThe chart is {}", path.display());
    Ok(())
}
