//! `grpc.health.v1`: whether the API serves. How the node fares is in `GetStatus`.

use peerlot_proto::v1::peer_service_server::SERVICE_NAME;
use peerlot_proto::v1::registry_service_server::SERVICE_NAME as REGISTRY;
use peerlot_proto::v1::watch_service_server::SERVICE_NAME as WATCH;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::shutdown::raised;
use crate::quoting::quote;

pub struct GrpcHealth {
    pub stopping: watch::Receiver<bool>,
}

impl GrpcHealth {
    fn status_of(&self, service: &str) -> ServingStatus {
        match service {
            "" | SERVICE_NAME | REGISTRY | WATCH if *self.stopping.borrow() => {
                ServingStatus::NotServing
            }
            "" | SERVICE_NAME | REGISTRY | WATCH => ServingStatus::Serving,
            _ => ServingStatus::ServiceUnknown,
        }
    }
}

fn response(status: ServingStatus) -> HealthCheckResponse {
    HealthCheckResponse {
        status: status.into(),
    }
}

#[tonic::async_trait]
impl Health for GrpcHealth {
    type WatchStream = BoxStream<HealthCheckResponse>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let service = &request.get_ref().service;
        match self.status_of(service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found(format!(
                "there is no service {}",
                quote(service)
            ))),
            status => Ok(Response::new(response(status))),
        }
    }

    /// As the specification asks, a watch of an unknown name says so and stays open.
    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let first = self.status_of(&request.get_ref().service);
        let stopped = raised(self.stopping.clone());
        let (sender, receiver) = mpsc::channel(2);
        tokio::spawn(async move {
            let _ = sender.send(Ok(response(first))).await;
            tokio::select! {
                () = stopped => {}
                () = sender.closed() => return,
            }
            if first == ServingStatus::Serving {
                let _ = sender.send(Ok(response(ServingStatus::NotServing))).await;
            }
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(receiver))))
    }
}
