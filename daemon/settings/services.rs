//! The section `[services.NAME]`, and variables such as `PEERLOT_SERVICES__WEB__PORT`.

use anyhow::{Result, bail};
use config::ValueKind;
use peerlot_identity::limits::{check_services, parse_service_name};

use super::Settings;
use super::sources::{Entry, Origin};
use super::value::Problem;

/// The file gives a table for each service, and a variable one of its keys.
pub fn apply(settings: &mut Settings, entry: &Entry) -> Result<(), Problem> {
    match (&entry.origin, &entry.value, entry.name.rsplit_once('.')) {
        (Origin::File(_), ValueKind::Table(table), _) => {
            let name = parse_service_name(&entry.name).map_err(|error| error.to_string())?;
            if settings
                .services
                .insert(name.clone(), <_>::default())
                .is_some()
            {
                return Err("it is there twice, since letter case is ignored".into());
            }
            table.iter().try_for_each(|(key, value)| {
                let inner = Entry {
                    value: value.kind.clone(),
                    ..entry.clone()
                };
                let applied = apply_key(settings, &name, key, &inner);
                applied.map_err(|problem| format!("{}: {problem}", key.escape_debug()))
            })
        }
        (Origin::Variable(_), _, Some((name, key))) => {
            // A shell allows no hyphen in a variable's name.
            let name = parse_service_name(&name.replace('_', "-"));
            apply_key(settings, &name.map_err(|it| it.to_string())?, key, entry)
        }
        (Origin::File(_), ..) => Err(entry.expected("a section [services.NAME] with a port")),
        (Origin::Variable(_), ..) => {
            Err("unknown setting; expected PEERLOT_SERVICES__NAME__PORT or __CHECK".into())
        }
    }
}

fn apply_key(settings: &mut Settings, name: &str, key: &str, entry: &Entry) -> Result<(), Problem> {
    let services = &mut settings.services;
    match (key, entry.text()) {
        // Compose and Helm give an empty text for a value that nobody has set.
        ("port", _) if entry.is_empty_variable() => {}
        ("port", _) => {
            let port = entry.count(u16::MAX.into())? as u16;
            services.entry(name.into()).or_default().port = port;
        }
        ("check", Some("")) => {
            if let Some(service) = services.get_mut(name) {
                service.check = None;
            }
        }
        ("check", Some(url)) => services.entry(name.into()).or_default().check = Some(url.parse()?),
        ("check", None) => return Err(entry.expected("a URL in quotes")),
        _ => return Err("unknown setting; expected port or check".into()),
    }
    Ok(())
}

/// Checks what only the file and the variables together can show.
pub fn check(settings: &Settings) -> Result<()> {
    let services = settings.services.iter();
    if let Some((name, _)) = services.clone().find(|(_, service)| service.port == 0) {
        bail!("the service {name} has no port");
    }
    let ports = services.map(|(name, service)| (name.clone(), service.port));
    Ok(check_services(&ports.collect(), &settings.tags)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Settings> {
        let variables = variables.iter().map(|&(k, v)| (k.into(), v.into()));
        Settings::parse("/node/peerlot.toml".as_ref(), text, variables)
    }

    #[test]
    fn variables_add_to_and_override_the_files_services() {
        let text = "[services.Web]\nport = 80\ncheck = 'tcp://localhost:80'\n\
                    [services.db]\ncheck = 'tcp://localhost:81'";
        let variables = [
            ("PEERLOT_SERVICES__WEB__CHECK", ""),
            ("PEERLOT_SERVICES__DB__PORT", "81"),
            ("PEERLOT_SERVICES__MY_APP__PORT", "82"),
            ("PEERLOT_SERVICES__UNSET__PORT", ""),
        ];
        let services = parse(text, &variables).unwrap().services;
        let services = services.iter();
        let found = services.map(|(name, it)| (name.as_str(), it.port, it.check.is_some()));
        let expected = [("db", 81, true), ("my-app", 82, false), ("web", 80, false)];
        assert_eq!(Vec::from_iter(found), expected);
    }

    #[test]
    fn a_mistake_names_its_service_and_its_cause() {
        let many = String::from_iter((0..33).map(|n| format!("services.s{n}.port = 1\n")));
        for (text, complaint) in [
            ("services.a.port = 0", "services.a: port: expected a whole"),
            ("services.a.port = 65536", "from 1 to 65535"),
            ("services.a.prot = 1", "prot: unknown setting"),
            ("services.a = 80", "[services.NAME]"),
            ("services = ['a']", "[services.NAME]"),
            ("services.a_b.port = 1", "character '_'"),
            ("services.a.port = 1\nservices.A.port = 2", "twice"),
            ("[services.a]", "the service a has no port"),
            ("services.a = {port = 1, check = 'x'}", "is not like"),
            (&many, "there are 33 services"),
        ] {
            let error = format!("{:#}", parse(text, &[]).unwrap_err());
            assert!(error.contains(complaint), "{error}");
        }
    }
}
