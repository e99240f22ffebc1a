//! Compiles policy files into industries and APIs. Any undefined name is an error.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use http::{HeaderValue, Method};

use super::{
    Answer, Api, Field, IS_CONSENT, Industry, Kind, Listing, Opening, Period, RSP_CODE, RSP_MSG,
    Schema, Scope, ValueType, source,
};

pub fn industries(files: &[(&str, source::File)]) -> Result<Vec<Arc<Industry>>> {
    let mut industries: Vec<Industry> = Vec::new();
    for (origin, file) in files {
        let Some(source) = &file.industry else { continue };
        let name = &source.name;
        ensure!(industries.iter().all(|i| i.name != *name), "{origin}: {name} is defined twice");
        industries.push(industry(source, files).with_context(|| origin.to_string())?);
    }

    let provisional: Vec<_> = files.iter().flat_map(|(_, f)| &f.provisional_versions).collect();
    for (origin, file) in files {
        for source in &file.api {
            add_api(&mut industries, source, &provisional)
                .with_context(|| format!("{origin}: API {}", source.id))?;
        }
    }

    for Industry { name, scopes, apis, .. } in &mut industries {
        for scope in scopes {
            let under = || apis.iter().filter(|api| api.scope.as_ref() == Some(&scope.name));
            let has_assets = under().any(|api| api.asset.is_some());
            ensure!(
                !(has_assets && scope.always),
                "industry {name}: {} is part of every consent, so its APIs cannot name an asset",
                scope.name
            );
            scope.has_assets = has_assets;
        }
    }
    Ok(industries.into_iter().map(Arc::new).collect())
}

fn industry(source: &source::Industry, files: &[(&str, source::File)]) -> Result<Industry> {
    let opt_in = |name: &String| {
        let mut known = files.iter().flat_map(|(_, file)| &file.opt_ins);
        known.find(|o| o.name == *name).cloned().with_context(|| format!("unknown opt-in {name}"))
    };
    let in_full = |s: &Scope| Scope { name: format!("{}.{}", source.name, s.name), ..s.clone() };
    for name in source.scopes.iter().filter_map(|scope| scope.opt_in.as_ref()) {
        ensure!(source.opt_ins.contains(name), "a scope needs {name}, which is not in `opt_ins`");
    }
    Ok(Industry {
        special_only: source.special_only,
        name: source.name.clone(),
        label: source.label.clone(),
        scopes: source.scopes.iter().map(in_full).collect(),
        opt_ins: source.opt_ins.iter().map(opt_in).collect::<Result<_>>()?,
        apis: Vec::new(),
    })
}

fn add_api(all: &mut [Industry], source: &source::Api, provisional: &[&String]) -> Result<()> {
    for (version, names) in &source.served {
        for name in names {
            let industry = all.iter_mut().find(|industry| industry.name == *name);
            let industry = industry.with_context(|| format!("unknown industry {name}"))?;
            let twice = industry.api(source.code, Some(version)).is_ok();
            ensure!(!twice, "{name} already has an API {} at {version}", source.code);
            let api = Compiler { industry, version }.api(source, provisional.contains(&version))?;
            industry.apis.push(Arc::new(api));
        }
    }
    Ok(())
}

/// Compiles APIs for one industry at one version.
struct Compiler<'a> {
    industry: &'a Industry,
    version: &'a String,
}

impl Compiler<'_> {
    fn api(&self, source: &source::Api, provisional: bool) -> Result<Api> {
        let request = self.schema(Vec::new(), &source.request)?;
        let plain = request.fields.iter().all(|field| matches!(field.kind, Kind::Value(_)));
        ensure!(plain, "a request cannot contain a list or is_consent");
        let envelope = [
            (RSP_CODE, "세부 응답코드", ValueType::Code { class: "aN", bytes: 5 }),
            (RSP_MSG, "세부 응답메시지", ValueType::Prose { bytes: 450 }),
        ];
        let envelope = envelope.map(|(name, label, kind)| field(name, label, Kind::Value(kind)));
        let reply = self.schema(envelope.into(), &source.reply)?;

        let is_api_list = source.answer == Answer::ApiList;
        ensure!(
            source.scope.is_some() != is_api_list,
            "every API needs a `scope`, except the API list, which cannot have one"
        );
        ensure!(source.resource.starts_with('/'), "`resource` must start with a slash");
        let path_parts = [&source.resource, self.version, &self.industry.name];
        let in_a_path = |byte: u8| byte.is_ascii_alphanumeric() || b"/-_.{}".contains(&byte);
        ensure!(
            path_parts.iter().all(|part| part.bytes().all(in_a_path)),
            "a path may contain only letters, digits and / - _ . and one {{field}}"
        );
        let version = if is_api_list { String::new() } else { format!("/{}", self.version) };
        let in_path = source.resource.split(['{', '}']).nth(1);
        let optional = |name: Option<&str>| name.map(|name| position(&request, name)).transpose();
        let listing = source.listing.as_ref().map(|l| self.listing(l, &reply)).transpose()?;
        ensure!(
            consent_flags(&reply) == usize::from(listing.is_some()),
            "{IS_CONSENT} belongs in the rows of the `listing`, and nowhere else"
        );
        ensure!(
            source.pass_through.is_none() || source.reply.is_empty(),
            "an API with `pass_through` cannot have `reply`: the relay does not read the reply"
        );
        let subject = optional(source.subject.as_deref())?;
        ensure!(
            subject.is_none_or(|at| request.fields[at].optional),
            "the `subject` field must be optional, since the relay fills it"
        );
        Ok(Api {
            subject,
            pass_through: source.pass_through.as_deref().map(media_type).transpose()?,
            id: source.id.clone(),
            code: source.code,
            name: source.name.clone(),
            industry: self.industry.name.clone(),
            version: self.version.clone(),
            provisional: provisional && !is_api_list,
            method: match source.method {
                source::Method::Get => Method::GET,
                source::Method::Post => Method::POST,
            },
            resource: source.resource.clone(),
            path: format!("{version}/{}{}", self.industry.name, source.resource),
            answer: source.answer,
            scope: source.scope.as_ref().map(|name| self.scope(name)).transpose()?,
            cycle: source.cycle,
            in_path: optional(in_path)?,
            asset: source.asset.as_ref().map(|name| required(&request, name)).transpose()?,
            seqno: optional(source.seqno.as_deref())?,
            part: optional(source.part.as_deref())?,
            period: source.period.as_ref().map(|source| period(source, &request)).transpose()?,
            listing,
            request,
            reply,
        })
    }

    fn scope(&self, name: &str) -> Result<String> {
        let name = format!("{}.{name}", self.industry.name);
        ensure!(self.industry.scope(&name).is_some(), "unknown scope {name}");
        Ok(name)
    }

    fn schema(&self, mut fields: Vec<Field>, sources: &[source::Field]) -> Result<Schema> {
        let in_version =
            |f: &&source::Field| f.versions.as_ref().is_none_or(|v| v.contains(self.version));
        for source in sources.iter().filter(in_version) {
            let name = &source.name;
            let field = self.field(source, &mut fields).with_context(|| format!("field {name}"))?;
            fields.push(field);
        }
        Schema::new(fields)
    }

    fn field(&self, source: &source::Field, earlier: &mut [Field]) -> Result<Field> {
        let plain = source.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        ensure!(plain, "a field name may contain only letters, digits and underscores");
        if let Some(name) = &source.opt_in {
            let known = self.industry.opt_ins.iter().any(|opt_in| opt_in.name == *name);
            ensure!(known, "industry {} has no opt-in {name}", self.industry.name);
            ensure!(source.optional, "a field with `opt_in` must be optional");
        }
        let kind = if source.kind == "list" {
            let count = earlier.iter().position(|f| Some(&f.name) == source.count.as_ref());
            let count = count.context("a list needs a `count` that names a field before it")?;
            let Kind::Value(kind @ ValueType::Number { .. }) = earlier[count].kind else {
                bail!("a list's `count` must be a number field that no other list uses");
            };
            earlier[count].kind = Kind::Count(kind);
            Kind::List { count, rows: self.schema(Vec::new(), &source.rows)? }
        } else if source.name == IS_CONSENT {
            Kind::IsConsent
        } else {
            ensure!(
                source.count.is_none() && source.rows.is_empty(),
                "only a list can have `count` or `fields`"
            );
            Kind::Value(match source.kind.parse().map_err(anyhow::Error::msg)? {
                ValueType::Prose { bytes } if source.whole => {
                    ValueType::Code { class: "AH", bytes }
                }
                kind => kind,
            })
        };
        let (optional, opt_in) = (source.optional, source.opt_in.clone());
        let is_valid =
            |code: &String| matches!(kind, Kind::Value(kind) if kind.is_standard(code.as_bytes()));
        ensure!(
            source.codes.iter().all(is_valid),
            "`codes` has a value that the field's type does not allow"
        );
        Ok(Field {
            optional,
            opt_in,
            codes: source.codes.clone(),
            ..field(&source.name, &source.label, kind)
        })
    }

    fn listing(&self, source: &source::Listing, reply: &Schema) -> Result<Listing> {
        let list = position(reply, &source.list)?;
        let Kind::List { rows, .. } = &reply.fields[list].kind else {
            bail!("{} is not a list", source.list);
        };
        position(rows, IS_CONSENT)?;
        let scope = |listed: &source::ListedScope| {
            let when = listed.when.as_ref().map(|name| position(rows, name)).transpose()?;
            Ok((self.scope(&listed.scope)?, when.map(|field| (field, listed.starts_with.clone()))))
        };
        Ok(Listing {
            list,
            asset: required(rows, &source.asset)?,
            seqno: source.seqno.as_ref().map(|name| position(rows, name)).transpose()?,
            shown: source.shown.iter().map(|name| position(rows, name)).collect::<Result<_>>()?,
            scopes: source.scopes.iter().map(scope).collect::<Result<_>>()?,
        })
    }
}

fn media_type(text: &str) -> Result<HeaderValue> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || b"0123456789/+-.".contains(&byte);
    ensure!(
        text.contains('/') && text.bytes().all(is_plain),
        "`pass_through` is invalid; a valid value is a media type, such as application/fhir+json"
    );
    Ok(text.parse()?)
}

fn field(name: &str, label: &str, kind: Kind) -> Field {
    let opening = Opening::new(name);
    Field {
        name: name.into(),
        label: label.into(),
        kind,
        optional: false,
        opt_in: None,
        codes: Vec::new(),
        opening,
    }
}

fn period(source: &source::Period, request: &Schema) -> Result<Period> {
    let (from, to) = (required(request, &source.from)?, required(request, &source.to)?);
    let in_months = match (&request.fields[from].kind, &request.fields[to].kind) {
        (Kind::Value(from), Kind::Value(to))
            if from == to && from.undashed() == ValueType::Date =>
        {
            false
        }
        (Kind::Value(from), Kind::Value(to))
            if from == to && from.undashed() == ValueType::Month =>
        {
            true
        }
        _ => bail!("a period's fields must be both DATE or both MONTH"),
    };
    Ok(Period { from, to, in_months, scheduled_months: source.scheduled_months })
}

fn consent_flags(schema: &Schema) -> usize {
    let flags = |field: &Field| match &field.kind {
        Kind::IsConsent => 1,
        Kind::List { rows, .. } => consent_flags(rows),
        Kind::Value(_) | Kind::Count(_) => 0,
    };
    schema.fields.iter().map(flags).sum()
}

fn position(schema: &Schema, name: &str) -> Result<usize> {
    schema.position(name).with_context(|| format!("there is no field {name}"))
}

fn required(schema: &Schema, name: &str) -> Result<usize> {
    let position = position(schema, name)?;
    ensure!(!schema.fields[position].optional, "field {name} cannot be optional");
    Ok(position)
}
