//! Puts a draft together: the framing, the result codes, the header and each API.

use anyhow::{Result, ensure};

use super::items::{Exchange, Items};
use super::layout::{self, Direction, Entry, Layout, Part};
use super::output::{Output, quoted};
use super::standard::Standard;
use super::words::key;
use crate::catalogue::{Api, NEXT_PAGE, RSP_CODE};

pub fn write(layout: &Layout, standard: &Standard) -> Result<Output> {
    let mut tables = Output::default();
    let mut header = Exchange::default();
    let headers = sides(layout, None)?;
    if headers.iter().any(Option::is_some) {
        tables.line("\n[header]", "");
        write_sides(&mut tables, &mut header, headers, None, standard);
    }
    let (mut success_code, mut has_body) = (header.success_code.clone(), false);
    for api in standard.apis.iter().copied() {
        let bodies = sides(layout, Some(api))?;
        if bodies.iter().any(Option::is_some) {
            let exchange = write_api(&mut tables, header.clone(), bodies, api, standard);
            (success_code, has_body) = (success_code.or(exchange.success_code), true);
        }
    }
    ensure!(
        has_body,
        "the sheets have only a header (공통부); give the sheet of a body (개별부) too"
    );

    let mut out = Output::default();
    out.line(
        "",
        "Drafted by `mydata-relay mapping draft`. Settle each marked point, then run `check`.",
    );
    for skipped in &layout.skipped {
        out.mark("", skipped);
    }
    for part in &layout.parts {
        let has_positions = layout::fields(&part.entries).all(|it| it.start.or(it.end).is_some());
        if !has_positions && part.totals.is_empty() {
            let (place, row) = (part.place, part.row);
            out.line(
                "",
                &format!("{place}, from row {row}: no offsets or total confirm the widths."),
            );
        }
    }
    out.line("\nadapter = \"telegram\"\nencoding = \"euc-kr\"", "");
    write_framing(&mut out, headers[0].or(headers[1]));
    out.line("formats = { boolean = { Y = \"true\", N = \"false\" } }", "");
    write_results(&mut out, success_code.as_deref(), standard);
    out.text += &tables.text;
    out.marks += tables.marks;
    Ok(out)
}

/// The request and the reply of `api`, or of the header. Every tab may repeat the same header.
fn sides<'a>(layout: &'a Layout, api: Option<&Api>) -> Result<[Option<&'a Part<'a>>; 2]> {
    let side = |direction, name| {
        let is_own = |part: &&Part| part.api.map(|it| it.code) == api.map(|it| it.code);
        let mut parts = layout.parts.iter().filter(is_own).filter(|part| part.covers(direction));
        let Some(first) = parts.next() else { return Ok(None) };
        let shape = |part: &Part| -> Vec<_> {
            layout::fields(&part.entries).map(|it| (key(&it.label), it.picture.width)).collect()
        };
        for second in parts {
            let what = api.map_or("header", |api| api.code.as_str());
            ensure!(
                api.is_none() && shape(first) == shape(second),
                "{}, row {} starts a second {what} {name}, after {}, row {}; name each API in a title, \
                 or choose tabs with --tab",
                second.place,
                second.row,
                first.place,
                first.row
            );
        }
        Ok(Some(first))
    };
    Ok([side(Direction::Request, "request")?, side(Direction::Reply, "reply")?])
}

fn write_framing(out: &mut Output, header: Option<&Part>) {
    let Some(prefix) = header.and_then(Part::length_prefix) else {
        let point = "the header does not start with a length; ask the provider for its framing";
        return out.mark("framing = { prefix = \"ascii\", width = 4 }", point);
    };
    let (note, width) = (key(&prefix.note), prefix.picture.width);
    let code = |counts_itself: bool| {
        format!(
            "framing = {{ prefix = \"ascii\", width = {width}, counts_itself = {counts_itself} }}"
        )
    };
    let is_about_itself = ["자신", "자기", "길이필드", "길이항목", "본필드", "본항목"]
        .iter()
        .any(|it| note.contains(it));
    let excludes =
        ["제외", "미포함", "불포함", "포함하지", "포함안"].iter().any(|it| note.contains(it));
    if is_about_itself && (excludes || note.contains("포함")) && prefix.picture.doubt.is_none() {
        out.line(&code(!excludes), &prefix.origin());
    } else {
        out.mark(
            &code(false),
            &format!("{}: is it digits, and does it count itself?", prefix.origin()),
        );
    }
}

/// Without a success code, `check` refuses the draft.
fn write_results(out: &mut Output, success_code: Option<&str>, standard: &Standard) {
    let success = quoted(&standard.codes.success.code);
    out.line("\n[results]", "");
    match success_code {
        Some(code) => out.line(&format!("{} = {success}", quoted(code)), ""),
        None => {
            out.mark("", &format!("add the provider's success code, such as \"0000\" = {success}"));
        }
    }
    out.mark(
        "",
        "add the provider's codes for no rows (\"empty\"), no such asset and no such customer",
    );
    if let Some(code) = standard.codes.errors.keys().find(|code| code.starts_with('5')) {
        out.line(&format!("\"*\" = {}", quoted(code)), "");
    }
}

fn write_api(
    out: &mut Output,
    mut exchange: Exchange,
    sides: [Option<&Part>; 2],
    api: &Api,
    standard: &Standard,
) -> Exchange {
    out.line(
        &format!("\n[apis.{}]", api.code),
        &format!("{} {} {}", api.version, api.id, api.name),
    );
    write_sides(out, &mut exchange, sides, Some(api), standard);
    let (sent, read) = (&exchange.sent, &exchange.read);
    if sent.contains("$job") {
        match sides.iter().flatten().find_map(|part| part.job.as_ref()).or(exchange.job.as_ref()) {
            Some(job) => out.line(&format!("values = {{ job = {} }}", quoted(job)), ""),
            None => out.mark("", "add this API's job code: values = { job = \"...\" }"),
        }
    }
    let is_echoed = ["$sequence", "$tran_id"].iter().any(|name| exchange.echoed.contains(*name));
    let counts = sent.contains("$position") || sent.contains("$page");
    let has_end = read.contains("$more") || read.contains("$total");
    for (is_lacking, point) in [
        (!sent.contains("$ci"), "the request must send $ci (연계정보)"),
        (!read.contains(RSP_CODE), "the reply must fill rsp_code (응답코드)"),
        (!is_echoed, "the request must send $sequence or $tran_id, and the reply must echo it"),
        (sent.contains(NEXT_PAGE) && !read.contains(NEXT_PAGE), "the reply must fill next_page"),
        (counts && !has_end, "the reply must fill $more or $total"),
        (
            api.request.position(NEXT_PAGE).is_some() && !counts && !sent.contains(NEXT_PAGE),
            "nothing asks for a next page; confirm that one reply has every row",
        ),
    ] {
        if is_lacking {
            out.mark("", point);
        }
    }
    exchange
}

fn write_sides(
    out: &mut Output,
    exchange: &mut Exchange,
    sides: [Option<&Part>; 2],
    api: Option<&Api>,
    standard: &Standard,
) {
    for (name, own, other) in [("request", sides[0], sides[1]), ("reply", sides[1], sides[0])] {
        let (code, part) = (format!("{name} = ["), if api.is_none() { own.or(other) } else { own });
        let is_shared = own.is_none_or(|part| part.direction == Direction::Both);
        match (own, part) {
            (Some(part), _) if is_shared && api.is_some() && name == "request" => {
                let point = "has no 요청 or 응답 title, so the request repeats the reply's layout";
                out.mark(&code, &format!("{}, row {} {point}", part.place, part.row));
            }
            (Some(part), _) => out.line(&code, part.place),
            (None, Some(_)) => {
                out.mark(&code, "the sheets have one header; confirm that it serves both ways");
            }
            (None, None) => out.mark(&code, &format!("the sheets have no {name} for this API")),
        }
        // The framing writes and reads the length.
        let entries: &[Entry] = match part {
            Some(part) => &part.entries[usize::from(part.length_prefix().is_some())..],
            None => &[],
        };
        out.indent += 1;
        let mut items = Items { out, exchange, standard, api };
        if name == "request" {
            items.request(entries, is_shared);
        } else {
            items.reply(entries);
        }
        out.indent -= 1;
        out.line("]", "");
    }
}
