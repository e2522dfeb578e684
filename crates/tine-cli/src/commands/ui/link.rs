//! A feed's link, with its QR code.

use axum::{
    Json,
    extract::{Path, RawQuery, State},
};
use qrcode::{EcLevel, QrCode};
use serde::Serialize;

use super::proxy::ask;
use crate::{
    api::{
        ApiError,
        types::{LinkOptions, Linked},
    },
    commands::client::{route, with_query},
    home::Home,
};

#[derive(Serialize)]
pub struct SharedLink {
    link: String,
    /// The rows of the QR code, in which a dark module is `1`. There are none if the link is too long for a code.
    qr: Vec<String>,
}

/// Serves a feed's link and its QR code. The link has a read key only if the query is `blind=false`.
pub async fn with_qr_code(
    State(home): State<Home>,
    Path(feed): Path<String>,
    RawQuery(query): RawQuery,
) -> Result<Json<SharedLink>, ApiError> {
    let options = LinkOptions { blind: query.as_deref() != Some("blind=false") };
    let route = with_query(route("feeds", &feed) + "/link", &options).map_err(ApiError::bad_request)?;
    let Linked { link, .. } = ask(&home, async |client| client.get(&route).await).await?;
    let link = link.to_string();
    let code = QrCode::with_error_correction_level(&link, EcLevel::L).ok();
    let rows =
        code.map(|code| code.render::<char>().quiet_zone(false).dark_color('1').light_color('0').build());
    Ok(Json(SharedLink { link, qr: rows.unwrap_or_default().lines().map(String::from).collect() }))
}
