//! Live procedures, through the Rust client and `tinedb live`.

use serde_json::json;
use tinedb_client::{Client, ErrorCode};

use crate::binary::Shell;
use crate::connected;
use crate::proxy::{Frame, Proxy};
use crate::watches::lines;

const COUNTER: &str = r#"
return { read = function(key)
  local value = kv.get(key)
  if value == "bad" then txn.abort("no good") end
  return value
end }"#;

#[tokio::test]
async fn a_live_procedure_goes_on_after_a_failure_and_a_cut_connection() {
    let (server, client) = connected().await;
    client.put_module("counter", COUNTER).await.unwrap();
    client.put("n", 1).await.unwrap();
    let proxy = Proxy::to(server.address()).await;
    let following = Client::connect(&proxy.url).await.unwrap();
    let mut live = following.live::<i64>("counter.read", ("n",)).await.unwrap();
    assert_eq!(live.next().await.unwrap().unwrap().result, 1);

    client.put("n", "bad").await.unwrap();
    let failure = live.next().await.unwrap().unwrap_err();
    assert_eq!((failure.code, failure.value), (ErrorCode::Aborted, Some("no good".into())));

    proxy.cut(Frame::Reply);
    client.put("n", 2).await.unwrap();
    assert_eq!(live.next().await.unwrap().unwrap().result, 2);
    assert_eq!(proxy.connections(), 3);
}

#[test]
fn the_live_command_prints_each_result() {
    let shell = Shell::new();
    shell.write("counter.luau", COUNTER);
    shell.run("load counter.luau").text();
    let mut live = shell.command("live counter.read n --count 2").spawn().unwrap();
    let mut lines = lines(&mut live);
    assert_eq!(lines.next(), Some(json!(null)));
    shell.run("put n 5").text();
    assert_eq!(lines.next(), Some(json!(5)));
    assert!(live.wait().unwrap().success());
}
