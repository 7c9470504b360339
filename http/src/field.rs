//! The header fields that the proxy acts on.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Name {
    Host,
    ContentLength,
    TransferEncoding,
    Connection,
    Upgrade,
    Te,
    /// Concerns one hop, and means nothing to us.
    Hop,
    Expect,
    Accept,
    Authorization,
    Cookie,
    Origin,
    Referer,
    FetchSite,
    FetchMode,
    IngressTo,
    SecureAccess,
    ApiKey,
    ForwardedFor,
    ForwardedHost,
    ForwardedProto,
    ForwardedPrefix,
    /// Another claim about the client that only a proxy may make.
    Forwarded,
    Location,
    SetCookie,
    ServiceWorkerAllowed,
    Other,
}

/// No name below is longer.
const LONGEST_NAME: usize = 32;

impl Name {
    pub(crate) fn of(name: &[u8]) -> Self {
        let mut buffer = [0; LONGEST_NAME];
        let Some(lower) = buffer.get_mut(..name.len()) else { return Self::Other };
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        if !lower.contains(&b'_') {
            return Self::of_lower(lower);
        }
        // CGI and WSGI servers read `_` as `-`.
        lower.iter_mut().filter(|byte| **byte == b'_').for_each(|byte| *byte = b'-');
        match Self::of_lower(lower) {
            name if name.is_forwarded() => Self::Forwarded,
            Self::ContentLength | Self::TransferEncoding => Self::Hop,
            _ => Self::Other,
        }
    }

    fn of_lower(name: &[u8]) -> Self {
        match name {
            b"host" => Self::Host,
            b"content-length" => Self::ContentLength,
            b"transfer-encoding" => Self::TransferEncoding,
            b"connection" => Self::Connection,
            b"upgrade" => Self::Upgrade,
            b"te" => Self::Te,
            b"keep-alive" | b"proxy-connection" | b"http2-settings" => Self::Hop,
            b"expect" => Self::Expect,
            b"accept" => Self::Accept,
            b"authorization" => Self::Authorization,
            b"cookie" => Self::Cookie,
            b"origin" => Self::Origin,
            b"referer" => Self::Referer,
            b"sec-fetch-site" => Self::FetchSite,
            b"sec-fetch-mode" => Self::FetchMode,
            b"opensandbox-ingress-to" => Self::IngressTo,
            b"opensandbox-secure-access" => Self::SecureAccess,
            b"open-sandbox-api-key" => Self::ApiKey,
            b"x-forwarded-for" => Self::ForwardedFor,
            b"x-forwarded-host" => Self::ForwardedHost,
            b"x-forwarded-proto" => Self::ForwardedProto,
            b"x-forwarded-prefix" => Self::ForwardedPrefix,
            b"forwarded" | b"x-real-ip" | b"x-forwarded-port" | b"x-forwarded-server" => Self::Forwarded,
            b"x-forwarded-scheme" | b"x-forwarded-protocol" | b"x-forwarded-ssl" => Self::Forwarded,
            b"location" => Self::Location,
            b"set-cookie" => Self::SetCookie,
            b"service-worker-allowed" => Self::ServiceWorkerAllowed,
            _ => Self::Other,
        }
    }

    fn is_forwarded(self) -> bool {
        use Name::*;
        matches!(self, ForwardedFor | ForwardedHost | ForwardedProto | ForwardedPrefix | Forwarded)
    }

    /// Whether a `Connection` field that names this one takes it out. It cannot take out the framing.
    pub(crate) fn may_be_hop(self) -> bool {
        !matches!(self, Self::Host | Self::ContentLength | Self::TransferEncoding | Self::Upgrade | Self::Te)
    }
}

/// The fields of one head.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a> {
    headers: &'a [httparse::Header<'a>],
    names: &'a [Name],
    /// A bit for each name that is present.
    present: u32,
}

impl<'a> Fields<'a> {
    /// `names` is room for the name of each.
    pub(crate) fn new(headers: &'a [httparse::Header<'a>], names: &'a mut [Name]) -> Self {
        let mut present = 0;
        for (name, header) in names.iter_mut().zip(headers) {
            *name = Name::of(header.name.as_bytes());
            present |= 1 << *name as u32;
        }
        Self { headers, names, present }
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = (Name, &'a httparse::Header<'a>)> {
        self.names.iter().copied().zip(self.headers)
    }

    pub(crate) fn has(self, name: Name) -> bool {
        self.present & 1 << name as u32 != 0
    }

    pub(crate) fn all(self, name: Name) -> impl Iterator<Item = &'a [u8]> {
        let headers = if self.has(name) { self.headers } else { &[] };
        headers.iter().zip(self.names).filter(move |(_, its)| **its == name).map(|(header, _)| header.value)
    }

    pub(crate) fn first(self, name: Name) -> Option<&'a [u8]> {
        self.all(name).next()
    }

    /// The members of a comma-separated list, over all the fields of that name.
    pub(crate) fn list(self, name: Name) -> impl Iterator<Item = &'a [u8]> {
        let members = self.all(name).flat_map(|value| value.split(|&byte| byte == b','));
        members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
    }

    pub(crate) fn lists(self, name: Name, member: &str) -> bool {
        self.list(name).any(|its| its.eq_ignore_ascii_case(member.as_bytes()))
    }

    /// Those that are not for this hop alone.
    pub(crate) fn end_to_end(self) -> impl Iterator<Item = (Name, &'a httparse::Header<'a>)> {
        let is_usual = |option: &[u8]| {
            ["close", "keep-alive", "upgrade"].iter().any(|word| option.eq_ignore_ascii_case(word.as_bytes()))
        };
        // Looking each field up among thousands of options would cost far more than sending them did.
        let options: Vec<_> =
            self.list(Name::Connection).filter(|option| !is_usual(option)).take(16).collect();
        self.iter().filter(move |(name, header)| {
            let is_named = options.iter().any(|option| option.eq_ignore_ascii_case(header.name.as_bytes()));
            !(matches!(name, Name::Connection | Name::Hop) || is_named && name.may_be_hop())
        })
    }

    /// Whether the sender keeps the connection open after this message.
    pub(crate) fn keeps_alive(self, is_http10: bool) -> bool {
        !self.lists(Name::Connection, "close") && (!is_http10 || self.lists(Name::Connection, "keep-alive"))
    }
}

/// Appends a field whose value is `parts`, joined.
pub(crate) fn write(head: &mut Vec<u8>, name: &str, parts: &[&[u8]]) {
    head.extend_from_slice(name.as_bytes());
    head.extend_from_slice(b": ");
    parts.iter().for_each(|part| head.extend_from_slice(part));
    head.extend_from_slice(b"\r\n");
}

/// Digits and nothing else: no sign, no space, no list.
pub(crate) fn number(text: &[u8], radix: u32) -> Option<u64> {
    let add = |sum: u64, &byte: &u8| {
        sum.checked_mul(radix.into())?.checked_add(char::from(byte).to_digit(radix)?.into())
    };
    text.iter().try_fold(0, add).filter(|_| !text.is_empty())
}

pub fn is_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte)
}

/// `text` without `prefix`, in any case.
pub fn strip_prefix<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}
