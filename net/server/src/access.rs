//! Who may call what.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use http::header::{CONTENT_TYPE, HOST};
use http::request::Parts;
use http::{Method, Version};
use tonic::Status;

use ebb_common::{FeatureLevel, Release};
use ebb_net::ClusterId;
use ebb_net::link::{CLUSTER_HEADER, PROTOCOL_HEADER};
use ebb_net::tls::Role::{self, Admin, Client, Monitor, Node};
use ebb_net::tls::Subject;

/// By the start of the path. The first that fits counts, and a path that none fits is refused.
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

/// Who is at the other end of a connection. It is among the extensions of every request.
#[derive(Clone, Debug)]
pub struct Caller {
    pub(crate) address: SocketAddr,
    pub(crate) proof: Proof,
    /// The server has too many connections, and keeps this one only long enough to say so.
    pub(crate) is_surplus: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Proof {
    /// The server runs without TLS, so anyone may do anything.
    NotAsked {
        on_loopback: bool,
    },
    Certificate(Subject),
    /// With what is wrong.
    Lacking(String),
}

impl fmt::Display for Caller {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if let Proof::Certificate(subject) = &self.proof { &subject.name } else { "anonymous" };
        write!(formatter, "{name} at {}", self.address.ip().to_canonical())
    }
}

/// A web page can make a browser post to any port, with the user's certificate, but not with this type.
pub(crate) fn is_grpc(request: &Parts) -> bool {
    let kind = request.headers.get(CONTENT_TYPE);
    request.version == Version::HTTP_2 && kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// A page on a name that its owner has pointed at loopback could otherwise read the dashboard.
fn names_loopback(request: &Parts) -> bool {
    let header = request.headers.get(HOST).and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    let authority = header.or_else(|| request.uri.authority().cloned());
    let host = authority.as_ref().map_or("localhost", |authority| authority.host().trim_matches(['[', ']']));
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
}

/// A request that names no cluster or no protocol passes, for plain gRPC tools.
fn check_headers(request: &Parts, cluster: &ClusterId) -> Result<(), String> {
    let header = |name| request.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    if header(CLUSTER_HEADER).is_some_and(|named| named != cluster.to_string()) {
        return Err(format!("the server belongs to another cluster, {cluster}"));
    }
    // The header has the lowest feature level that the caller can talk to, so both older and newer callers pass.
    let Some(needed) = header(PROTOCOL_HEADER) else { return Ok(()) };
    let Release { version, feature_level } = Release::this();
    if !needed.parse().is_ok_and(|level| (FeatureLevel::FIRST..=feature_level).contains(&FeatureLevel(level))) {
        return Err(format!(
            "the server is release {version} and speaks protocols up to {feature_level}, but the caller speaks {needed:.16}; upgrade the older one"
        ));
    }
    Ok(())
}

/// `fence` says why the server has been put out of its cluster, if it has.
pub(crate) fn admit(
    request: &Parts,
    caller: &Caller,
    cluster: &ClusterId,
    fence: Option<String>,
) -> Result<(), Status> {
    let path = if request.uri.path() == "/" { "/dashboard" } else { request.uri.path() };
    let is_call = path.starts_with("/ebb.") || path.starts_with("/grpc.");
    let is_fit = if is_call { is_grpc(request) } else { matches!(request.method, Method::GET | Method::HEAD) };
    let rule = RULES.iter().find(|(start, _)| is_fit && path.starts_with(start));
    let (_, roles) = rule.ok_or_else(|| Status::not_found("there is no such page or call"))?;
    match &caller.proof {
        Proof::Lacking(what) => return Err(Status::unauthenticated(what.clone())),
        Proof::NotAsked { on_loopback: true } if !is_call && !names_loopback(request) => {
            return Err(Status::permission_denied("without TLS, pages are served only to localhost or an IP address"));
        }
        Proof::Certificate(subject) if subject.cluster != cluster.to_string() => {
            return Err(Status::permission_denied(format!("the certificate is for another cluster than {cluster}")));
        }
        Proof::Certificate(Subject { role, .. }) if !roles.contains(role) => {
            let needed = roles.iter().map(Role::to_string).collect::<Vec<_>>().join(" or ");
            return Err(Status::permission_denied(format!(
                "this needs the role {needed}, and the certificate has {role}"
            )));
        }
        Proof::Certificate(_) | Proof::NotAsked { .. } => {}
    }
    check_headers(request, cluster).map_err(Status::permission_denied)?;
    match fence.filter(|_| ["/ebb.v1.", "/ebb.raft.", "/ebb.internal.Control/"].iter().any(|it| path.starts_with(it))) {
        _ if caller.is_surplus => Err(Status::unavailable("the server has too many connections")),
        Some(why) => Err(Status::unavailable(why)),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    fn ask(proof: Proof, request: http::request::Builder) -> Result<(), String> {
        let caller = Caller { address: ([127, 0, 0, 1], 1).into(), proof, is_surplus: false };
        let (head, cluster) = (request.body(()).unwrap().into_parts().0, "attic".to_owned().try_into().unwrap());
        admit(&head, &caller, &cluster, None).map_err(|status| status.message().to_owned())
    }

    fn call(path: &str) -> http::request::Builder {
        http::Request::post(path).version(Version::HTTP_2).header(CONTENT_TYPE, "application/grpc")
    }

    fn holder(role: Role) -> Proof {
        Proof::Certificate(Subject { cluster: "attic".into(), role, name: "a".into(), expires: jiff::Timestamp::MAX })
    }

    /// Every call that the schema has and the role may make.
    fn calls_of(role: Role) -> Vec<String> {
        let mut paths = Vec::new();
        for file in prost_types::FileDescriptorSet::decode(ebb_proto::DESCRIPTORS).unwrap().file {
            for service in &file.service {
                paths.extend(
                    service.method.iter().map(|it| format!("/{}.{}/{}", file.package(), service.name(), it.name())),
                );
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
