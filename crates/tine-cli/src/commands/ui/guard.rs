//! Who may use the page. Any local user, and any web site, can reach a port on loopback.
//!
//! So every path must start with a secret *token*. A *ticket* is a second secret, which can be traded for the token
//! once.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Redirect, Response},
};

use crate::api::ApiError;

/// How long a browser may take to start.
const TICKET_LIFE: Duration = Duration::from_secs(120);

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

const HEADERS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    // Under `no-referrer`, some browsers would send our own requests with the origin `null`.
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
];

/// 32 random bytes. The type is used for its comparison, which takes the same time however much matches.
type Secret = blake3::Hash;

pub struct Guard {
    port: u16,
    /// The first part of every path. A cookie would also be sent to all other ports of loopback.
    token: Secret,
    /// A secret that can be traded for the token once, and the time at which it expires.
    ticket: Mutex<Option<(Secret, Instant)>>,
}

fn new_secret() -> Result<Secret> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("the system gives no random numbers: {error}"))?;
    Ok(bytes.into())
}

impl Guard {
    pub fn new(port: u16) -> Result<Self> {
        Ok(Self { port, token: new_secret()?, ticket: Mutex::default() })
    }

    pub fn address(&self) -> String {
        self.address_with(self.token)
    }

    /// An address that leads to the page once. The browser is started with this address instead of the token,
    /// since other users can read its arguments.
    pub fn issue_ticket(&self) -> Result<String> {
        let ticket = new_secret()?;
        *self.ticket.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((ticket, Instant::now() + TICKET_LIFE));
        Ok(self.address_with(ticket))
    }

    fn address_with(&self, secret: Secret) -> String {
        format!("http://127.0.0.1:{}/{secret}/", self.port)
    }

    fn redeem(&self, shown: Secret) -> bool {
        let mut ticket = self.ticket.lock().unwrap_or_else(PoisonError::into_inner);
        ticket.take_if(|(ticket, _)| *ticket == shown).is_some_and(|(_, expiry)| Instant::now() < expiry)
    }

    /// Whether `host` is loopback, at our port. Any other name could be a site that uses DNS rebinding.
    fn is_own_host(&self, host: &str) -> bool {
        let (name, port) = host.split_once(':').unwrap_or((host, "80"));
        ["127.0.0.1", "localhost"].contains(&name) && port == self.port.to_string()
    }

    /// Whether `Host` and `Origin` are those of the page itself. Only a method that changes nothing, such as GET, may
    /// lack an origin, since a browser sends one with all others.
    fn is_from_the_page(&self, method: &Method, headers: &HeaderMap) -> bool {
        let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let Some(host) = text(header::HOST).filter(|host| self.is_own_host(host)) else { return false };
        match text(header::ORIGIN) {
            Some(origin) => origin.strip_prefix("http://") == Some(host),
            None => method.is_safe(),
        }
    }
}

/// The layer around all routes. It checks each request, and adds the security headers to every answer, even a
/// refusal.
pub async fn admit(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = authorize(&guard, request, next).await.into_response();
    for (name, value) in HEADERS {
        // Keep a header that is set already: the daemon serves an attached file with a stricter policy.
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// Serves a request whose path starts with the token, which it takes out of the path. A valid ticket, or the token
/// without its slash, is redirected to the page. All else is refused.
async fn authorize(guard: &Guard, mut request: Request, next: Next) -> Result<Response, ApiError> {
    let refusal = |why: &str| ApiError::new(StatusCode::FORBIDDEN, "forbidden", why);
    if !guard.is_from_the_page(request.method(), request.headers()) {
        return Err(refusal("this request names another host or origin than the page's own"));
    }
    let target = request.uri().path_and_query().map_or("", |target| target.as_str()).trim_start_matches('/');
    let (secret, rest) = target.split_at(target.find('/').unwrap_or(target.len()));
    match Secret::from_hex(secret) {
        Ok(secret) if secret == guard.token && !rest.is_empty() => {
            *request.uri_mut() = rest.parse().map_err(ApiError::bad_request)?;
            Ok(next.run(request).await)
        }
        Ok(secret) if secret == guard.token || guard.redeem(secret) => {
            Ok(Redirect::to(&format!("/{}/", guard.token)).into_response())
        }
        _ => {
            Err(refusal("this address is incomplete or out of date; use the one that `tine ui` has printed"))
        }
    }
}
