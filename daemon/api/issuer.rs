//! `peerlot.v1.IssuerService`: each call is a job for the issuer's thread.

use peerlot_proto::v1::issuer_service_server::IssuerService;
use peerlot_proto::v1::{
    CreateTokenRequest, CreateTokenResponse, ListCertificatesRequest, ListCertificatesResponse,
    ListTokensRequest, ListTokensResponse, RevokeNodeRequest, RevokeNodeResponse,
    RevokeTokenRequest, RevokeTokenResponse, RotateAuthorityRequest, RotateAuthorityResponse,
};
use tonic::{Request, Response, Status};

use super::service::{Answer, from_admin};
use crate::enrol::issuer::service::Service;
use crate::enrol::issuer::{AdminError, Issuer};

/// `None` on a node that is not the issuer.
pub struct IssuerApi(pub Option<Service>);

impl IssuerApi {
    async fn ask<In: Send + 'static, Out: Send + 'static>(
        &self,
        request: Request<In>,
        job: fn(&mut Issuer, In, u64) -> Result<Out, AdminError>,
    ) -> Answer<Out> {
        let request = from_admin(request)?;
        let issuer = self.0.as_ref().ok_or_else(|| {
            Status::failed_precondition(
                "this node is not the issuer; run this on the one that has the setting `ca_dir`",
            )
        })?;
        match issuer
            .call(move |issuer, now| job(issuer, request, now))
            .await
        {
            Some(Ok(answer)) => Ok(Response::new(answer)),
            Some(Err(AdminError::Invalid(message))) => Err(Status::invalid_argument(message)),
            Some(Err(AdminError::Failed(error))) => {
                Err(Status::failed_precondition(format!("{error:#}")))
            }
            None => Err(Status::resource_exhausted(
                "the issuer is too busy; its disk may be stuck",
            )),
        }
    }
}

#[tonic::async_trait]
impl IssuerService for IssuerApi {
    async fn create_token(
        &self,
        request: Request<CreateTokenRequest>,
    ) -> Answer<CreateTokenResponse> {
        self.ask(request, Issuer::create_token).await
    }

    async fn list_tokens(&self, request: Request<ListTokensRequest>) -> Answer<ListTokensResponse> {
        self.ask(request, |issuer, _, now| {
            Ok(ListTokensResponse {
                tokens: issuer.list_tokens(now)?,
            })
        })
        .await
    }

    async fn revoke_token(
        &self,
        request: Request<RevokeTokenRequest>,
    ) -> Answer<RevokeTokenResponse> {
        self.ask(request, |issuer, asked, now| {
            Ok(RevokeTokenResponse {
                info: Some(issuer.revoke_token(&asked, now)?),
            })
        })
        .await
    }

    async fn list_certificates(
        &self,
        request: Request<ListCertificatesRequest>,
    ) -> Answer<ListCertificatesResponse> {
        self.ask(request, |issuer, _, now| {
            Ok(ListCertificatesResponse {
                certificates: issuer.list_certificates(now)?,
            })
        })
        .await
    }

    async fn revoke_node(&self, request: Request<RevokeNodeRequest>) -> Answer<RevokeNodeResponse> {
        self.ask(request, |issuer, asked, now| {
            Ok(RevokeNodeResponse {
                certificate: Some(issuer.revoke_node(&asked.node, now)?),
            })
        })
        .await
    }

    async fn rotate_authority(
        &self,
        request: Request<RotateAuthorityRequest>,
    ) -> Answer<RotateAuthorityResponse> {
        self.ask(request, |issuer, asked, now| issuer.rotate(&asked, now))
            .await
    }
}
