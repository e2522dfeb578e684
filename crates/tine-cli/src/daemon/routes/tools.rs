//! The schemes and their certificates, which have nothing to do with the node's feeds.

use axum::{Json, body::Body, body::Bytes, http::StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;

use super::extract::{Answer, Query, compute, parse_encoding, read_body};
use crate::api::{
    ApiError,
    prefix::{Certificate, Job, LogHead, Text, Validity},
    schemes::{SchemeCosts, SchemeName, as_json, measure_all},
};

/// These bound the work that a request takes from the node. The commands go further.
const MAX_MEASURED_LENGTH: u64 = 1024;
const MAX_BODY: usize = 4 << 20;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Schemes {
    /// By default, the greatest.
    #[schemars(range(min = 1, max = MAX_MEASURED_LENGTH))]
    length: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Digest {
    #[schemars(with = "SchemeName")]
    scheme: String,
    /// The encoding of the lines, such as `windows-1252`, or `bytes`.
    encoding: Option<String>,
    length: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Certify {
    #[schemars(with = "SchemeName")]
    scheme: String,
    /// The encoding of the lines, such as `windows-1252`, or `bytes`.
    encoding: Option<String>,
    from: u64,
    to: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Verify {
    #[schemars(with = "SchemeName")]
    scheme: String,
    /// A digest that the certificate must be about.
    digest: Option<String>,
}

fn job(scheme: &str, encoding: Option<&str>) -> Result<Job, ApiError> {
    let scheme = tine_prefix::schemes::named(scheme);
    let scheme = scheme.ok_or_else(|| ApiError::bad_request("no such scheme; /v1/schemes lists them"))?;
    Ok(Job::new(scheme, parse_encoding(encoding)?))
}

fn text(body: &[u8]) -> Text<'_, &[u8]> {
    Text { reader: body, name: "the body" }
}

fn answer<T>(outcome: anyhow::Result<T>) -> Answer<T> {
    outcome.map(Json).map_err(|error| ApiError::bad_request(format!("{error:#}")))
}

pub async fn schemes(Query(query): Query<Schemes>) -> Answer<Vec<SchemeCosts>> {
    let length = query.length.unwrap_or(MAX_MEASURED_LENGTH);
    if !(1..=MAX_MEASURED_LENGTH).contains(&length) {
        return Err(ApiError::bad_request(format!("the length must be from 1 to {MAX_MEASURED_LENGTH}")));
    }
    Ok(Json(compute(move || measure_all(length).iter().map(as_json).collect()).await?))
}

pub async fn digest(Query(query): Query<Digest>, body: Body) -> Answer<LogHead> {
    let (job, body) = (job(&query.scheme, query.encoding.as_deref())?, read_lines(body).await?);
    answer(compute(move || job.digest(text(&body), query.length)).await?)
}

pub async fn certify(Query(query): Query<Certify>, body: Body) -> Answer<Certificate> {
    let (job, body) = (job(&query.scheme, query.encoding.as_deref())?, read_lines(body).await?);
    answer(compute(move || job.certify(text(&body), query.from, query.to)).await?)
}

pub async fn verify(Query(query): Query<Verify>, body: Body) -> Answer<Validity> {
    let (job, body) = (job(&query.scheme, None)?, read_body(body, MAX_BODY).await?);
    Ok(Json(compute(move || Validity::of(&job.verify(text(&body), query.digest.as_slice()))).await?))
}

/// A body of lines. Each takes some hundred bytes of memory, however short it is.
async fn read_lines(body: Body) -> Result<Bytes, ApiError> {
    const MAX_LINES: usize = 400_000;
    let body = read_body(body, MAX_BODY).await?;
    let count = |end: u8| memchr::memchr_iter(end, &body).count();
    // A line ends with LF, CR or both.
    let both = memchr::memmem::find_iter(&body, "\r\n").count();
    if count(b'\n') + count(b'\r') - both > MAX_LINES {
        let message = "the request has over 400,000 lines; the command line takes any number";
        return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message));
    }
    Ok(body)
}
