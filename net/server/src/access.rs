//! Decides who may call what. See "Roles" in `docs/security.md`.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use ebb_common::{FeatureLevel, Release};
use ebb_net::ClusterId;
use ebb_net::link::{CLUSTER_HEADER, PROTOCOL_HEADER};
use ebb_net::tls::Role::{self, Admin, Client, Monitor, Node};
use ebb_net::tls::{BadSubject, Subject};
use http::header::{CONTENT_TYPE, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{Method, StatusCode, Version};
use tonic::Code;

/// The roles that may ask for a path, by how the path starts. The first rule that fits counts, and a path that none
/// fits is refused.
const RULES: [(&str, &[Role]); 17] = [
    // Data nodes collect chunks as clients of each other.
    ("/ebb.v1.Data/", &[Client, Admin, Node]),
    ("/ebb.v1.Maps/", &[Client, Admin, Node]),
    ("/ebb.v1.Admin/GetOverview", &[Admin, Monitor, Node]),
    ("/ebb.v1.Admin/GetStatus", &[Admin, Monitor]),
    ("/ebb.v1.Admin/", &[Admin]),
    ("/ebb.internal.Peer/Deliver", &[Node]),
    ("/ebb.internal.Peer/", &[Admin]),
    ("/ebb.internal.Control/", &[Node]),
    ("/ebb.internal.Coordinator/Describe", &[Admin, Node]),
    ("/ebb.internal.Coordinator/", &[Admin]),
    ("/ebb.raft.Raft/", &[Node]),
    ("/grpc.health.", &Role::ALL),
    ("/grpc.reflection.", &Role::ALL),
    ("/healthz", &Role::ALL),
    ("/readyz", &Role::ALL),
    ("/metrics", &[Admin, Monitor]),
    ("/dashboard", &[Admin, Monitor]),
];

/// A fenced server refuses the paths that start like this. It answers the others, so that an operator can still ask it
/// what it is and how it is doing.
const CLOSED_WHEN_FENCED: [&str; 3] = ["/ebb.v1.", "/ebb.raft.", "/ebb.internal.Control/"];

/// Who is at the other end of a connection. It is among the extensions of every request.
#[derive(Clone, Debug)]
pub struct Caller {
    pub(crate) address: SocketAddr,
    pub(crate) proof: Proof,
    /// Whether the connection has no place on the server, which keeps it only long enough to refuse its requests.
    pub(crate) is_surplus: bool,
}

/// What a caller proved of itself when it connected.
#[derive(Clone, Debug)]
pub(crate) enum Proof {
    /// The server runs without TLS, so anyone may do anything. `on_loopback` says whether it listens only there.
    NotAsked { on_loopback: bool },
    /// The caller showed a certificate from an authority that the server trusts.
    Certificate(Subject),
    /// The server needs a certificate, and has got none that it can use.
    Lacking(Unproven),
}

/// Why a caller of a server with TLS has not proved who it is.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unproven {
    #[error("the server needs TLS, with a client certificate")]
    NoTls,
    #[error("there is no certificate")]
    NoCertificate,
    #[error(transparent)]
    BadSubject(BadSubject),
}

/// Shows the caller as the audit trail names it.
impl fmt::Display for Caller {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match &self.proof {
            Proof::Certificate(subject) => &subject.name,
            Proof::NotAsked { .. } | Proof::Lacking(_) => "anonymous",
        };
        write!(formatter, "{name} at {}", self.address.ip().to_canonical())
    }
}

/// Why a request is not served.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("there is no such page or call")]
    NoSuchPath,

    #[error("the caller is unknown")]
    UnknownCaller,
    #[error(transparent)]
    Unproven(Unproven),

    #[error("without TLS, pages are served only to localhost or an IP address")]
    ForeignHost,
    #[error("the certificate is for another cluster than {0}")]
    ForeignCertificate(ClusterId),
    #[error("this needs the role {}, and the certificate has {held}", any_of(needed))]
    WrongRole { needed: &'static [Role], held: Role },
    #[error("the server belongs to another cluster, {0}")]
    WrongCluster(ClusterId),
    #[error(
        "the server is release {} and speaks protocols up to {}, but the caller speaks {spoken:.16}; upgrade the older one",
        server.version,
        server.feature_level
    )]
    UnknownProtocol { server: Release, spoken: String },

    #[error("the server has too many connections")]
    TooManyConnections,
    /// Holds why the server has been put out of its cluster.
    #[error("{0}")]
    Fenced(String),
}

fn any_of(roles: &[Role]) -> String {
    roles.iter().map(Role::to_string).collect::<Vec<_>>().join(" or ")
}

impl Refusal {
    /// The code for a gRPC caller. It tells the caller whether another server, or a later try, may do better.
    pub fn grpc_code(&self) -> Code {
        match self {
            Refusal::NoSuchPath => Code::NotFound,
            Refusal::UnknownCaller | Refusal::Unproven(_) => Code::Unauthenticated,
            Refusal::ForeignHost
            | Refusal::ForeignCertificate(_)
            | Refusal::WrongRole { .. }
            | Refusal::WrongCluster(_)
            | Refusal::UnknownProtocol { .. } => Code::PermissionDenied,
            Refusal::TooManyConnections | Refusal::Fenced(_) => Code::Unavailable,
        }
    }

    /// The code for any other caller.
    pub fn http_code(&self) -> StatusCode {
        match self.grpc_code() {
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::FORBIDDEN,
        }
    }
}

/// Decides whether a server of `cluster` serves a request. `fence` says why the server has been put out of its
/// cluster, if it has.
pub(crate) fn admit(
    request: &Parts,
    caller: &Caller,
    cluster: &ClusterId,
    fence: Option<String>,
) -> Result<(), Refusal> {
    let path = match request.uri.path() {
        "/" => "/dashboard",
        path => path,
    };

    let roles = roles_for(request, path).ok_or(Refusal::NoSuchPath)?;

    match &caller.proof {
        Proof::Lacking(why) => return Err(Refusal::Unproven(why.clone())),
        Proof::Certificate(subject) => check_certificate(subject, cluster, roles)?,
        Proof::NotAsked { on_loopback } => {
            // A web page could otherwise read the dashboard, by a host name that its owner has pointed at loopback.
            if *on_loopback && !is_call(path) && !names_localhost_or_an_ip(request) {
                return Err(Refusal::ForeignHost);
            }
        }
    }

    check_cluster_header(request, cluster)?;
    check_protocol_header(request)?;

    if caller.is_surplus {
        return Err(Refusal::TooManyConnections);
    }

    if let Some(why) = fence
        && CLOSED_WHEN_FENCED.iter().any(|start| path.starts_with(start))
    {
        return Err(Refusal::Fenced(why));
    }
    Ok(())
}

/// Whether a path is that of a gRPC call, and not of a page.
fn is_call(path: &str) -> bool {
    path.starts_with("/ebb.") || path.starts_with("/grpc.")
}

/// Whether a request has the form of a gRPC call. A web page can make a browser post to any port, with the user's
/// certificate, but not with this content type.
pub(crate) fn is_grpc(request: &Parts) -> bool {
    let content_type = request.headers.get(CONTENT_TYPE);
    request.version == Version::HTTP_2 && content_type.is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
}

/// The roles that may make a request. There are none for an unknown path, or for a request of the wrong form.
fn roles_for(request: &Parts, path: &str) -> Option<&'static [Role]> {
    let has_right_form =
        if is_call(path) { is_grpc(request) } else { matches!(request.method, Method::GET | Method::HEAD) };
    if !has_right_form {
        return None;
    }
    let (_, roles) = RULES.iter().find(|(start, _)| path.starts_with(start))?;
    Some(roles)
}

fn check_certificate(subject: &Subject, cluster: &ClusterId, roles: &'static [Role]) -> Result<(), Refusal> {
    if subject.cluster != cluster.to_string() {
        return Err(Refusal::ForeignCertificate(cluster.clone()));
    }
    if !roles.contains(&subject.role) {
        return Err(Refusal::WrongRole { needed: roles, held: subject.role });
    }
    Ok(())
}

/// Whether the host that the request is addressed to is one that no stranger's DNS controls. A request that names no
/// host passes.
fn names_localhost_or_an_ip(request: &Parts) -> bool {
    let from_header = request.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let Some(authority) = from_header.as_ref().or(request.uri.authority()) else {
        return true;
    };
    let host = authority.host().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
}

/// A request that names no cluster passes, for the sake of plain gRPC tools.
fn check_cluster_header(request: &Parts, cluster: &ClusterId) -> Result<(), Refusal> {
    let Some(header) = request.headers.get(CLUSTER_HEADER) else {
        return Ok(());
    };
    if String::from_utf8_lossy(header.as_bytes()) != cluster.to_string() {
        return Err(Refusal::WrongCluster(cluster.clone()));
    }
    Ok(())
}

/// The header has the lowest feature level that the caller can talk to, so both older and newer callers pass. So does
/// a request that names no protocol, for the sake of plain gRPC tools.
fn check_protocol_header(request: &Parts) -> Result<(), Refusal> {
    let Some(header) = request.headers.get(PROTOCOL_HEADER) else {
        return Ok(());
    };
    let spoken = String::from_utf8_lossy(header.as_bytes());
    let server = Release::this();
    let known = FeatureLevel::FIRST..=server.feature_level;
    if !spoken.parse().is_ok_and(|level| known.contains(&FeatureLevel(level))) {
        return Err(Refusal::UnknownProtocol { server, spoken: spoken.into_owned() });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    fn ask(proof: Proof, request: http::request::Builder) -> Result<(), String> {
        let caller = Caller { address: ([127, 0, 0, 1], 1).into(), proof, is_surplus: false };
        let (head, ()) = request.body(()).unwrap().into_parts();
        let cluster = "attic".to_owned().try_into().unwrap();
        admit(&head, &caller, &cluster, None).map_err(|refusal| refusal.to_string())
    }

    fn call(path: &str) -> http::request::Builder {
        http::Request::post(path).version(Version::HTTP_2).header(CONTENT_TYPE, "application/grpc")
    }

    fn holder(role: Role) -> Proof {
        Proof::Certificate(Subject { cluster: "attic".into(), role, name: "a".into(), expires: jiff::Timestamp::MAX })
    }

    /// Every call that the schema has and the role may make, as `Service/Method`.
    fn calls_of(role: Role) -> Vec<String> {
        let mut paths = Vec::new();
        for file in prost_types::FileDescriptorSet::decode(ebb_proto::DESCRIPTORS).unwrap().file {
            for service in &file.service {
                for method in &service.method {
                    paths.push(format!("/{}.{}/{}", file.package(), service.name(), method.name()));
                }
            }
        }
        paths.retain(|path| ask(holder(role), call(path)).is_ok());
        paths.iter().filter_map(|path| Some(path.rsplit_once('.')?.1.to_owned())).collect()
    }

    #[test]
    fn each_role_has_only_its_own_calls() {
        assert_eq!(calls_of(Client), ["Data/Session", "Data/Execute", "Data/List", "Data/GetMap", "Maps/Watch"]);
        assert_eq!(calls_of(Monitor), ["Admin/GetStatus", "Admin/GetOverview"]);
        let mut shared = calls_of(Admin);
        shared.retain(|path| calls_of(Node).contains(path) && !calls_of(Client).contains(path));
        assert_eq!(shared, ["Admin/GetOverview", "Coordinator/Describe"]);
    }

    #[test]
    fn a_web_page_can_neither_make_a_call_nor_read_the_dashboard() {
        let open = || Proof::NotAsked { on_loopback: true };
        let form =
            http::Request::post("/ebb.v1.Admin/SetPower").version(Version::HTTP_2).header(CONTENT_TYPE, "text/plain");
        assert!(ask(holder(Admin), form).is_err());
        assert!(ask(open(), http::Request::get("/").header(HOST, "elsewhere.example:7400")).is_err());
        assert_eq!(ask(open(), http::Request::get("/").header(HOST, "[::1]:7400")), Ok(()));
    }

    #[test]
    fn only_a_protocol_that_is_too_new_is_refused_with_both_versions() {
        let speak = |protocol| ask(holder(Node), call("/ebb.raft.Raft/Append").header(PROTOCOL_HEADER, protocol));
        assert_eq!([speak("1"), speak("2")], [Ok(()), Ok(())]);
        let refusal = speak("3").unwrap_err();
        assert!(refusal.contains("speaks protocols up to 2, but the caller speaks 3"), "{refusal}");
    }
}
