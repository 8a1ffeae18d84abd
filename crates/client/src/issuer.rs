//! The calls that only a cluster's issuer answers, and only to root and its own user.

use tonic::transport::Channel;

use crate::client::MAX_RESPONSE_BYTES;
use crate::proto::issuer_service_client::IssuerServiceClient;
use crate::proto::{
    CreateTokenRequest, CreateTokenResponse, IssuedCertificate, ListCertificatesRequest,
    ListTokensRequest, RevokeNodeRequest, RevokeTokenRequest, RotateAuthorityRequest,
    RotateAuthorityResponse, TokenInfo,
};
use crate::{Client, Error};

impl Client {
    /// Has the issuer make a token, with which a new node enrols.
    pub async fn create_token(
        &self,
        request: CreateTokenRequest,
    ) -> Result<CreateTokenResponse, Error> {
        self.call(self.issuer().create_token(request)).await
    }

    /// Lists the issuer's tokens, with what each has enrolled.
    pub async fn tokens(&self) -> Result<Vec<TokenInfo>, Error> {
        Ok(self
            .call(self.issuer().list_tokens(ListTokensRequest {}))
            .await?
            .tokens)
    }

    /// Ends a token, given as itself or by its id. With `nodes`, also revokes those it enrolled.
    pub async fn revoke_token(
        &self,
        token: impl Into<String>,
        nodes: bool,
    ) -> Result<TokenInfo, Error> {
        let request = RevokeTokenRequest {
            token: token.into(),
            nodes,
        };
        Ok(self
            .call(self.issuer().revoke_token(request))
            .await?
            .info
            .unwrap_or_default())
    }

    /// Lists the latest certificate of each node that the issuer knows.
    pub async fn certificates(&self) -> Result<Vec<IssuedCertificate>, Error> {
        let request = ListCertificatesRequest {};
        Ok(self
            .call(self.issuer().list_certificates(request))
            .await?
            .certificates)
    }

    /// Has the issuer revoke a node, given by name, id or short id.
    pub async fn revoke_node(&self, node: impl Into<String>) -> Result<IssuedCertificate, Error> {
        let request = RevokeNodeRequest { node: node.into() };
        Ok(self
            .call(self.issuer().revoke_node(request))
            .await?
            .certificate
            .unwrap_or_default())
    }

    /// Has the issuer start a rotation of the authority, or say how far one is.
    pub async fn rotate_authority(
        &self,
        request: RotateAuthorityRequest,
    ) -> Result<RotateAuthorityResponse, Error> {
        self.call(self.issuer().rotate_authority(request)).await
    }

    fn issuer(&self) -> IssuerServiceClient<Channel> {
        IssuerServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_RESPONSE_BYTES)
    }
}
