// Package web has no code of its own. Below it is what people and programs talk
// to, beside the proxied service:
//
//   - api is the management API, for the vendor's programs.
//   - console is the page for support staff and operators.
//   - bearer checks the tokens of the console and the management API.
//   - keypage asks a browser for its key.
//   - account is the page on which a customer looks after a license.
//   - browser has the cookies and the forms of those two pages.
//   - bridge answers programs that ask about a key, with Gatewarden's API.
//   - sidecar reads the settings of the VAC sidecar.
//   - style is the stylesheet that pages share.
package web
