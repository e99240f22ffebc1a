//! The tree that JSON and XML share. An array is stored as children with the same name. An
//! attribute is a child named `@name`.

use std::sync::Arc;

#[derive(Default)]
pub struct Node {
    pub text: String,
    /// The name is an `Arc` because the rows of an array share it, and it may be as long as the
    /// reply.
    pub children: Vec<(Arc<str>, Node)>,
    /// In a request, true for a JSON number or boolean. In a reply, true for null or an empty
    /// array.
    pub is_bare: bool,
}

/// Separates the parts of a step that chooses among nodes of one name. No name contains it.
const CHOICE: char = '\0';

/// Compiles one step of a path, such as `Col` or `Col[@id='AMT']`. `name` converts each name in it.
pub fn step(text: &str, name: impl Fn(&str) -> String) -> String {
    let choice = || {
        let (own, condition) = text.strip_suffix("']")?.split_once('[')?;
        let (key, value) = condition.split_once("='")?;
        Some(format!("{}{CHOICE}{}{CHOICE}{value}", name(own), name(key)))
    };
    choice().unwrap_or_else(|| name(text))
}

/// A compiled step's name, and the child and the text by which it chooses.
pub fn parts(step: &str) -> (&str, Option<(&str, &str)>) {
    step.split_once(CHOICE).map_or((step, None), |(name, rest)| (name, rest.split_once(CHOICE)))
}

fn is_chosen(step: &str) -> impl Fn(&(Arc<str>, Node)) -> bool {
    let (wanted, choice) = parts(step);
    move |(name, node)| {
        let has = |(key, text): (&str, &str)| {
            node.children.iter().any(|(name, child)| **name == *key && child.text.trim() == text)
        };
        **name == *wanted && choice.is_none_or(has)
    }
}

impl Node {
    /// Every node at `path`. Only the last step of `path` may match several nodes.
    pub fn all(&self, path: &[String]) -> Result<Vec<&Self>, &'static str> {
        let Some((last, before)) = path.split_last() else { return Ok(vec![self]) };
        let children = self.one(before)?.into_iter().flat_map(|parent| &parent.children);
        let is_chosen = is_chosen(last);
        Ok(children.filter(|child| is_chosen(child)).map(|(_, node)| node).collect())
    }

    pub fn one(&self, path: &[String]) -> Result<Option<&Self>, &'static str> {
        let mut node = self;
        for step in path {
            let is_chosen = is_chosen(step);
            let mut found = node.children.iter().filter(|child| is_chosen(child));
            match (found.next(), found.next()) {
                (None, _) => return Ok(None),
                (Some((_, child)), None) => node = child,
                (Some(_), Some(_)) => return Err("is given twice"),
            }
        }
        Ok(Some(node))
    }

    /// The text at `path`, or empty text if there is no such node. Trailing NULs are removed,
    /// because text copied from a fixed-width record may end in NULs.
    pub fn text_at(&self, path: &[String]) -> Result<&str, &'static str> {
        match self.one(path)? {
            Some(node) if node.elements().next().is_some() => Err("is not a single value"),
            node => Ok(node.map_or("", |node| node.text.trim_end_matches('\0'))),
        }
    }

    pub fn elements(&self) -> impl Iterator<Item = &(Arc<str>, Self)> {
        self.children.iter().filter(|(name, _)| !name.starts_with('@'))
    }

    /// The node at `path`. Missing nodes are created.
    pub fn make(&mut self, path: &[String]) -> &mut Self {
        path.iter().fold(self, |node, step| {
            let found = node.children.iter().position(is_chosen(step));
            let position = found.unwrap_or_else(|| {
                let ((name, choice), mut made) = (parts(step), Self::default());
                if let Some((key, text)) = choice {
                    text.clone_into(&mut made.make(&[key.to_owned()]).text);
                }
                node.children.push((name.into(), made));
                node.children.len() - 1
            });
            &mut node.children[position].1
        })
    }
}
