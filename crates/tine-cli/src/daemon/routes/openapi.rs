//! The OpenAPI document, made from the routes.

use schemars::{
    Schema, SchemaGenerator,
    generate::SchemaSettings,
    transform::{RecursiveTransform, Transform},
};
use serde_json::{Map, Value, json};

use super::route::{MakeSchema, Operation, Route};
use crate::api::{CODES, ErrorBody, framing::JSON};

const SCHEMAS: &str = "/components/schemas/";

/// Serde reads and writes a type by different rules: a field with a default is always written, but need not be sent.
struct Generators {
    requests: SchemaGenerator,
    answers: SchemaGenerator,
}

/// The whole document: an operation for each route, and the schemas that those refer to.
pub fn document(routes: &[Route]) -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = SCHEMAS.into());
    let mut generators = Generators {
        requests: settings.clone().for_deserialize().into_generator(),
        answers: settings.for_serialize().into_generator(),
    };
    let mut paths = json!({});
    for Route { method, path, operation, .. } in routes {
        paths[path][method.as_str().to_ascii_lowercase()] = describe(operation, &mut generators);
    }
    let error = error_response(&mut generators.answers);
    let mut schemas = generators.requests.take_definitions(false);
    schemas.extend(generators.answers.take_definitions(false));
    for schema in schemas.values_mut().filter_map(|schema| schema.try_into().ok()) {
        RecursiveTransform(simplify).transform(schema);
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "tine admin API",
            "version": "1",
            "description": "Served on the Unix socket admin.sock in the home. Any answer may have Warning headers. \
                Later releases may add fields, values and routes.",
        },
        "paths": paths,
        "components": { "schemas": schemas, "responses": { "Error": error } },
    })
}

/// One route's OpenAPI operation: its parameters, its body and its answers.
fn describe(operation: &Operation, Generators { requests, answers }: &mut Generators) -> Value {
    let mut parameters = Vec::new();
    for (name, schema) in &operation.path_parameters {
        parameters.push(json!({ "name": name, "in": "path", "required": true, "schema": schema(requests) }));
    }
    if let Some(query) = operation.query {
        parameters.extend(query_parameters(query(requests).as_value()));
    }
    let error = json!({ "$ref": "#/components/responses/Error" });
    let answer = content(&operation.answers, answers);
    let mut responses =
        json!({ "200": { "description": "Done", "content": answer }, "4XX": error, "5XX": error });
    if operation.serves_ranges {
        let (description, schema) = ("One range of bytes.", json!({ "type": "string" }));
        parameters
            .push(json!({ "name": "Range", "in": "header", "description": description, "schema": schema }));
        responses["304"] = json!({ "description": "The file is the one that If-None-Match names" });
        responses["206"] = json!({ "description": "The range", "content": answer });
    }
    let mut described =
        json!({ "operationId": operation.id, "summary": operation.summary, "responses": responses });
    if !parameters.is_empty() {
        described["parameters"] = parameters.into();
    }
    if !operation.bodies.is_empty() {
        let content = content(&operation.bodies, requests);
        described["requestBody"] =
            json!({ "required": is_required(&content[JSON], requests), "content": content });
    }
    described
}

fn content(forms: &[(&str, MakeSchema)], generator: &mut SchemaGenerator) -> Value {
    // The schema of any value is `true`, which generators of clients refuse. `ensure_object` makes that `{}`.
    let describe = |(media_type, schema): &(&str, MakeSchema)| {
        (media_type.to_string(), json!({ "schema": schema(generator).ensure_object() }))
    };
    forms.iter().map(describe).collect()
}

/// No body counts as `{}`, so a JSON body is needed only if one of its fields is.
fn is_required(body: &Value, generator: &SchemaGenerator) -> bool {
    let name = body["schema"]["$ref"].as_str().and_then(|path| path.rsplit('/').next());
    name.and_then(|name| generator.definitions().get(name)?.get("required")).is_some()
}

/// One OpenAPI parameter for each property in the schema of a query's type.
fn query_parameters(query: &Value) -> Vec<Value> {
    let properties = query["properties"].as_object().cloned().unwrap_or_else(Map::new);
    let describe = |(name, mut schema): (String, Value)| {
        // A query says "none" by leaving a parameter out, and has no `null`.
        if let Some([only, _null]) = schema["type"].as_array().map(Vec::as_slice) {
            schema["type"] = only.clone();
        } else if let Some([only, _null]) = schema["anyOf"].as_array().map(Vec::as_slice) {
            schema = only.clone();
        }
        let is_required = query["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
        json!({ "name": name, "in": "query", "required": is_required, "schema": schema })
    };
    properties.into_iter().map(describe).collect()
}

fn error_response(generator: &mut SchemaGenerator) -> Value {
    let by_status =
        CODES.iter().map(|(status, codes)| format!(" {}: {}.", status.as_u16(), codes.join(", ")));
    json!({
        "description": format!("The codes, by their usual status.{}", by_status.collect::<String>()),
        "content": { JSON: { "schema": generator.subschema_for::<ErrorBody>() } },
    })
}

/// Makes a derived schema easier on people and on generators of clients: an enum becomes a list of strings, and a
/// description becomes one line without links.
fn simplify(schema: &mut Schema) {
    // An enum whose variants have comments is derived as a choice of constants.
    let constant = |variant: &Value| variant.get("const").cloned();
    let variants = schema.get("oneOf").and_then(Value::as_array);
    if let Some(values) =
        variants.and_then(|variants| variants.iter().map(constant).collect::<Option<Value>>())
    {
        schema.remove("oneOf");
        schema.insert("type".into(), "string".into());
        schema.insert("enum".into(), values);
    }
    // Generators name the variant of an event after its title, and otherwise only number it.
    if let Some((first, rest)) =
        schema.pointer("/properties/type/const").and_then(|tag| tag.as_str()?.split_at_checked(1))
    {
        let title = format!("{}{rest}Event", first.to_uppercase());
        schema.insert("title".into(), title.into());
    }
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = without_links(&description.replace('\n', " "));
    }
}

/// Turns each `[text](target)` of a doc comment into its text, since the target is an item of the Rust source.
fn without_links(comment: &str) -> String {
    let (mut plain, mut rest) = (String::new(), comment);
    while let Some((before, link)) = rest.split_once('[')
        && let Some((text, target)) = link.split_once("](")
        && let Some((_, after)) = target.split_once(')')
    {
        plain.extend([before, text]);
        rest = after;
    }
    plain + rest
}
