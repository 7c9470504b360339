//! `/v1/sandboxes/{id}/policy`.

use axum::Json;
use ringway_egress::{Policy, Rule};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::extract::{Named, PolicyBody, from_object, from_value};
use crate::error::{Error, Result};

pub(super) async fn show(Named(sandbox): Named) -> Result<Json<Value>> {
    sandbox.policy().map(answer)
}

pub(super) async fn replace(Named(sandbox): Named, PolicyBody(body): PolicyBody) -> Result<Json<Value>> {
    let new = if body.is_null() { Policy::default() } else { from_object(body)? };
    let replace = |policy: &mut Policy| {
        *policy = new;
        Ok(())
    };
    sandbox.change_policy(replace).await.map(answer)
}

pub(super) async fn patch(Named(sandbox): Named, PolicyBody(body): PolicyBody) -> Result<Json<Value>> {
    let rules: Vec<Rule> = from_array(body, r#"[{"action": "allow", "target": "*.pypi.org"}]"#)?;
    sandbox.change_policy(|policy| Ok(policy.patch(rules)?)).await.map(answer)
}

pub(super) async fn remove(Named(sandbox): Named, PolicyBody(body): PolicyBody) -> Result<Json<Value>> {
    let targets: Vec<String> = from_array(body, r#"["*.pypi.org"]"#)?;
    sandbox.change_policy(|policy| Ok(policy.remove(&targets)?)).await.map(answer)
}

fn from_array<T: DeserializeOwned>(body: Value, example: &str) -> Result<Vec<T>> {
    if !body.is_array() {
        return Err(Error::invalid("the body is not a JSON array", format!("Send one such as {example}.")));
    }
    from_value(body)
}

/// `enforcementMode` is OpenSandbox's word for a policy that covers addresses as well as names.
fn answer(policy: Policy) -> Json<Value> {
    Json(json!({ "status": "ok", "mode": policy.mode(), "enforcementMode": "dns+nft", "policy": policy }))
}
