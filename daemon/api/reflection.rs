//! gRPC reflection, in which a question that has no answer does not end the stream.
//!
//! `tonic_reflection` knows the answers, but ends its stream at the first unknown name. So each
//! question goes to it as a call of its own, and a failure comes back as an `error_response`.

use std::sync::Arc;

use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;
use tonic_reflection::pb::v1::server_reflection_server::{
    ServerReflection, ServerReflectionServer,
};
use tonic_reflection::pb::v1::{
    ErrorResponse, ServerReflectionRequest as Question, ServerReflectionResponse as Answer,
};

use super::limits::MAX_REQUEST_BYTES;

/// Serves v1, and v1alpha too, whose messages are the same.
pub struct Reflection {
    /// The descriptors of the version that the caller asked for, which lists itself.
    pub own_descriptors: &'static [u8],
}

/// A question that holds its share of the queue's bytes.
type Queued = Result<(Question, OwnedSemaphorePermit), Status>;

#[tonic::async_trait]
impl ServerReflection for Reflection {
    type ServerReflectionInfoStream = BoxStream<Answer>;

    async fn server_reflection_info(
        &self,
        request: Request<Streaming<Question>>,
    ) -> Result<Response<BoxStream<Answer>>, Status> {
        // Reflection is rare, so the index is built for each call and costs an idle daemon nothing.
        let index = tonic_reflection::server::Builder::configure()
            .include_reflection_service(false)
            .register_encoded_file_descriptor_set(peerlot_proto::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(self.own_descriptors)
            .build_v1()
            .map_err(|error| Status::internal(format!("bad descriptors: {error}")))?;

        let (queue, questions) = mpsc::unbounded_channel();
        tokio::spawn(read_ahead(request.into_inner(), queue));
        let answers = UnboundedReceiverStream::new(questions).then(move |queued| {
            let index = index.clone();
            async move {
                let (question, _share) = queued?;
                Ok(answer(index, question).await)
            }
        });
        Ok(Response::new(Box::pin(answers)))
    }
}

/// Takes questions off the connection even while the caller reads no answers. Left there, they
/// would use up the window that its other calls need.
async fn read_ahead(mut questions: Streaming<Question>, queue: mpsc::UnboundedSender<Queued>) {
    let room = Arc::new(Semaphore::new(MAX_REQUEST_BYTES));
    while let Some(question) = questions.next().await {
        let queued = question.and_then(|question| {
            let bytes = (size_of::<Queued>() + question.encoded_len()).min(MAX_REQUEST_BYTES);
            match room.clone().try_acquire_many_owned(bytes as u32) {
                Ok(share) => Ok((question, share)),
                Err(_) => Err(Status::resource_exhausted(
                    "too many requests wait for their answers to be read",
                )),
            }
        });
        let is_last = queued.is_err();
        if queue.send(queued).is_err() || is_last {
            return;
        }
    }
}

async fn answer(
    index: ServerReflectionServer<impl ServerReflection>,
    question: Question,
) -> Answer {
    let mut client = ServerReflectionClient::new(index);
    let asked = tokio_stream::once(question.clone());
    let outcome = match client.server_reflection_info(asked).await {
        Ok(answers) => answers.into_inner().message().await,
        Err(status) => Err(status),
    };
    let status = match outcome {
        Ok(Some(answer)) => return answer,
        Ok(None) => Status::internal("the index gave no answer"),
        Err(status) => status,
    };
    Answer {
        valid_host: question.host.clone(),
        original_request: Some(question),
        message_response: Some(MessageResponse::ErrorResponse(ErrorResponse {
            error_code: status.code().into(),
            error_message: status.message().to_owned(),
        })),
    }
}
