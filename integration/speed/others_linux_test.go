package speed

import "testing"

// sameHeaders has Caddy's own directives add fixed headers like the gateway's.
const sameHeaders = `
request_header X-License-Id 6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41
request_header X-License-Entitlements api,export,support
request_header X-License-Expires 2030-12-31T23:59:59Z
request_header X-License-Key-Id key_0123456789abcdef0123
request_header -Authorization
header {
	X-RateLimit-Limit 1000000
	X-RateLimit-Remaining 999999
	X-RateLimit-Reset 1
	Cache-Control private
}`

// BenchmarkOtherGates compares one hot license with other ways to guard an upstream.
// HAProxy's ratios "to stock" are to bare HAProxy.
func BenchmarkOtherGates(b *testing.B) {
	upstream, key := startNginx(b), only(b, issue())
	token, publicKey := newJWT()
	base := startBaseline(b, upstream, key)
	bareHAProxy := &contender{name: "bare HAProxy", server: startHAProxy(b, upstream, ""), keys: only(b, token)}
	base.compare(b, shortRound,
		base.contender("Tollgate, LIC1", startCaddy(b, upstream, "", licensed(keysatBlock)), key),
		base.contender("Caddy forward_auth", startCaddy(b, upstream, "", "forward_auth "+upstream.address+" {\nuri /auth\n}"), key),
		bareHAProxy,
		&contender{name: "HAProxy jwt_verify", server: startHAProxy(b, upstream, publicKey), keys: bareHAProxy.keys, stock: bareHAProxy},
	)
}
