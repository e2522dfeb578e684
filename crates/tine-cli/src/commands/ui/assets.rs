//! The page's files, which are part of the binary.

use axum::{
    http::{StatusCode, Uri, header},
    response::{IntoResponse, Response},
};

use crate::api::ApiError;

macro_rules! embedded {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../../page/", $name)))),*] };
}

const FILES: &[(&str, &str)] = embedded!(
    "actions.js",
    "api.js",
    "attention.js",
    "base.css",
    "certificate.js",
    "dialog.js",
    "difference.js",
    "dom.js",
    "downloads.js",
    "drawings.css",
    "entries.js",
    "feed.js",
    "files.js",
    "fork.js",
    "hosting.js",
    "icon.svg",
    "index.html",
    "link.js",
    "live.js",
    "main.js",
    "overview.js",
    "paging.js",
    "parts.js",
    "tree.js",
    "verify.js",
    "views.css",
    "words.js"
);

pub async fn serve(uri: Uri) -> Result<Response, ApiError> {
    let wanted = match uri.path().trim_start_matches('/') {
        "" => "index.html",
        name => name,
    };
    let Some((name, contents)) = FILES.iter().find(|(name, _)| *name == wanted) else {
        return Err(ApiError::new(
            StatusCode::NOT_FOUND,
            "unknown_route",
            "the page has no such route; the admin socket has them all",
        ));
    };
    let media_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, media_type)], *contents).into_response())
}
