// Package web has no code of its own. Below it is what people and programs talk
// to, beside the proxied service:
//
//   - console is the operator's page.
//   - api is the management API, for the vendor's programs.
//   - bearer checks the tokens of the console and the management API.
//   - keypage asks a browser for its key.
//   - bridge answers programs that ask about a key, with Gatewarden's API.
//   - sidecar reads the settings of the VAC sidecar.
package web
