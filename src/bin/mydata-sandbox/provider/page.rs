//! The pages that a subject sees at a provider.

use std::collections::HashMap;

use http::StatusCode;
use quick_xml::escape::escape;

use crate::cast::{Provider, SUBJECTS, Subject};
use crate::web::{self, Request, Response};

const STYLE: &str = "\
    body{font:1rem/1.6 system-ui,sans-serif;max-width:26rem;margin:2rem auto;padding:0 1rem}\
    label{display:block;margin:.6rem 0}fieldset{margin:1rem 0}\
    [type=text],[type=password],button{box-sizing:border-box;width:100%;padding:.7rem;font:inherit}\
    button{margin-top:.6rem}[role=alert]{color:#b00020}";

/// The two warnings that the all-sector guideline requires of a login page (p. 26).
const WARNING: &str = "아이디와 비밀번호는 본인만 쓰고, 다른 사람에게 알려 주거나 빌려주지 마세요. \
    남의 인증정보로 전송을 요구하면 「정보통신망법」 등에 따른 처벌 대상이 될 수 있습니다.";

pub const WRONG_PASSWORD: &str = "아이디 또는 비밀번호가 맞지 않습니다.";
pub const WRONG_ADDRESS: &str = "잘못된 주소입니다. 마이데이터 서비스에서 다시 시작해 주세요.";

/// What the browser sent: the query of a GET, or the form of a POST.
pub struct Entered(HashMap<String, String>);

impl Entered {
    pub fn from(request: &Request) -> Self {
        let is_form = request.method == "POST";
        Self(web::parameters(if is_form { &request.body } else { request.query.as_bytes() }))
    }

    /// Returns an empty string if the field is missing.
    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn is_cancelled(&self) -> bool {
        self.get("action") == "cancel"
    }

    pub fn subject(&self) -> Option<&'static Subject> {
        Subject::with_password(self.get("login"), self.get("password"))
    }
}

/// The login form. The fields named in `carried` become hidden inputs, so the browser sends them
/// back.
pub fn login(
    provider: &Provider,
    entered: &Entered,
    carried: &[&str],
    problem: Option<&str>,
) -> Response {
    let status = problem.map_or(StatusCode::OK, |_| StatusCode::FORBIDDEN);
    let problem = problem.map(alert).unwrap_or_default();
    let carried: String = carried.iter().map(|name| hidden(name, entered.get(name))).collect();
    let Subject { login, password, .. } = SUBJECTS[0];
    let content = format!(
        r#"{problem}<form method="post" action="/login">{carried}
<label>아이디 <input type="text" name="login" autocomplete="username" required></label>
<label>비밀번호 <input type="password" name="password" autocomplete="current-password" required></label>
<button name="action" value="login">로그인</button>
<button name="action" value="cancel" formnovalidate>취소</button>
</form>
<p>{WARNING}</p>
<p>시험용 가상 기관입니다. 아이디 {login}, 비밀번호 {password} 계정을 쓸 수 있습니다.</p>"#
    );
    frame(status, provider, "로그인", &content)
}

pub fn failure(provider: &Provider, problem: &str) -> Response {
    frame(StatusCode::BAD_REQUEST, provider, "오류", &alert(problem))
}

pub fn frame(status: StatusCode, provider: &Provider, title: &str, content: &str) -> Response {
    let name = provider.institution.name;
    let page = format!(
        r#"<!doctype html>
<html lang="ko"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name} {title}</title><style>{STYLE}</style></head>
<body><main><h1>{name} {title}</h1>
{content}
</main></body></html>
"#
    );
    web::html(status, page)
}

pub fn hidden(name: &str, value: &str) -> String {
    format!(r#"<input type="hidden" name="{name}" value="{}">"#, escape(value))
}

pub fn checkbox(name: &str, value: &str, label: &str) -> String {
    let (value, label) = (escape(value), escape(label));
    format!(r#"<label><input type="checkbox" name="{name}" value="{value}"> {label}</label>"#)
}

fn alert(problem: &str) -> String {
    format!(r#"<p role="alert">{}</p>"#, escape(problem))
}
