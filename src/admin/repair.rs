//! The gateway's side of `radiam spool requeue` and `radiam spool discard`.

use serde_json::json;

use super::control::Answers;
use crate::delivery::Order;
use crate::gateway::handle::Handle;

/// The order is carried out even if the client goes away.
pub async fn serve(order: Order, gateway: &Handle, answers: &mut Answers) -> Option<()> {
    let outcome = match gateway.visit(|engine, now| engine.repair(order, now)).await? {
        Ok(receipt) => receipt.await.ok()?,
        Err(cause) => Err(cause),
    };
    match outcome {
        Ok(count) => answers.send(&json!({"records": count})).await,
        Err(cause) => answers.refuse(&format!("nothing was requeued or discarded: {cause}")).await,
    }
}
