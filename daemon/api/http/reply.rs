//! Responses, all of which are JSON.

use hyper::header::{
    ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
use hyper::{Method, Response, StatusCode};
use serde::Serialize;
use tonic::{Code, Status};

use crate::output::escape_json;

/// Carries what the command line prints to stderr, since the JSON has no place for it.
const WARNING: &str = "peerlot-warning";

#[derive(Debug, Serialize)]
pub struct Failure {
    #[serde(skip)]
    pub code: StatusCode,
    pub error: String,
}

impl Failure {
    pub fn new(code: StatusCode, error: String) -> Self {
        Self { code, error }
    }

    pub fn bad_request(error: String) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub fn into_response(self) -> Response<String> {
        // One string always makes valid JSON.
        let mut response = with_body(self.code, json_text(&self).unwrap_or_default());
        if self.code == StatusCode::METHOD_NOT_ALLOWED {
            let allowed = HeaderValue::from_static("GET, HEAD");
            response.headers_mut().insert(ALLOW, allowed);
        }
        response
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let code = match status.code() {
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(code, status.message().to_owned())
    }
}

pub fn json(code: StatusCode, value: &impl Serialize) -> Result<Response<String>, Failure> {
    let text = json_text(value).map_err(|error| Status::internal(error.to_string()))?;
    Ok(with_body(code, text))
}

fn json_text(value: &impl Serialize) -> serde_json::Result<String> {
    Ok(escape_json(&serde_json::to_string_pretty(value)?))
}

fn with_body(code: StatusCode, text: String) -> Response<String> {
    let mut response = Response::new(text + "\n");
    *response.status_mut() = code;
    response
}

pub fn add_warnings(response: &mut Response<String>, warnings: &[String]) {
    for warning in warnings {
        // A header holds only printable ASCII.
        let mut text = String::new();
        for character in warning.chars() {
            match character {
                ' '..='~' => text.push(character),
                _ => text.extend(character.escape_default()),
            }
        }
        if let Ok(value) = HeaderValue::try_from(text) {
            response.headers_mut().append(WARNING, value);
        }
    }
}

/// Adds the headers that every response has. None of them lets another origin's page read it.
pub fn finish(mut response: Response<String>, method: &Method) -> Response<String> {
    let length = response.body().len();
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(CONTENT_LENGTH, length.into());
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if method == Method::HEAD {
        response.body_mut().clear();
    }
    response
}
