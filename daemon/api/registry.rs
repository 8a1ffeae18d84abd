//! `peerlot.v1.RegistryService`: a call holds a lease in the gossip loop's registry while it lasts.

use peerlot_identity::limits::parse_service_name;
use peerlot_proto::v1::registry_service_server::RegistryService;
use peerlot_proto::v1::{RegisterRequest, RegisterResponse};
use tokio::sync::oneshot;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

use super::limits::{Caller, User};
use super::service::Answer;
use super::shutdown::stopping;
use super::streams;
use crate::handle::{Command, Handle};
use crate::quoting::quote;
use crate::services::{Check, Owner, Refusal, Service};

pub struct RegistryApi(pub Handle);

#[tonic::async_trait]
impl RegistryService for RegistryApi {
    type RegisterStream = BoxStream<RegisterResponse>;

    async fn register(&self, request: Request<RegisterRequest>) -> Answer<Self::RegisterStream> {
        let owner = owner_of(&request)?;
        let read = read(request.into_inner()).await;
        let (name, service) = read.map_err(Status::invalid_argument)?;

        let (done, outcome) = oneshot::channel();
        let command = Command::Register {
            owner,
            name,
            service,
            done,
        };
        let sent = self.0.commands.send(command).await;
        sent.map_err(|_| stopping())?;
        let mut lease = match outcome.await.map_err(|_| stopping())? {
            Ok(lease) => lease,
            Err(Refusal::Taken(why)) => return Err(Status::already_exists(why)),
            Err(Refusal::RuledOut(why)) => return Err(Status::failed_precondition(why)),
            Err(Refusal::NoRoom(why)) => return Err(Status::resource_exhausted(why)),
        };
        let states = streams::spawn(self.0.clone(), |_, outlet| async move {
            loop {
                let state = lease.borrow_and_update().clone();
                outlet.send(state).await?;
                lease.changed().await.map_err(|_| stopping())?;
            }
        });
        Ok(Response::new(states))
    }
}

fn owner_of<T>(request: &Request<T>) -> Result<Owner, Status> {
    match (request.extensions().get(), request.extensions().get()) {
        (Some(Caller::Admin), Some(&User(uid))) => Ok(Owner::Admin(uid)),
        (Some(Caller::Member), Some(&User(uid))) => Ok(Owner::Member(uid)),
        _ => Err(Status::permission_denied(
            "the TCP port only reads; register on the Unix socket, where the user is known",
        )),
    }
}

async fn read(request: RegisterRequest) -> Result<(String, Service), String> {
    let RegisterRequest { name, port, check } = request;
    let name = parse_service_name(&name)
        .map_err(|error| format!("cannot register {}: {error}", quote(&name)))?;
    let Ok(port @ 1..) = u16::try_from(port) else {
        return Err(format!("the port is {port}, but must be from 1 to 65535"));
    };
    let check = (!check.is_empty()).then(|| check.parse::<Check>());
    let check = check.transpose()?;
    if let Some(check) = &check {
        check.ensure_local().await?;
    }
    Ok((name, Service { port, check }))
}
