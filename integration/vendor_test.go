package integration

import (
	"context"
	"encoding/json"
	"net"
	"net/http"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

// ownKeys is a source that accepts the keys that [vendor.create] makes.
const ownKeys = "registry {\nproduct demo\n}\n"

// A vendor makes the calls that the commands make, without a process for each.
type vendor struct{ g *gateway }

// call sends fields, which are the inside of a JSON object.
func (v vendor) call(name, fields string) *reply {
	client := &http.Client{Timeout: patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", strings.TrimPrefix(v.g.admin(), "unix/"))
		},
	}}
	resp, err := client.Post("http://127.0.0.1/license/customers/"+name, "application/json", strings.NewReader("{"+fields+"}"))
	return v.g.read(name, resp, err)
}

// on is call for one license.
func (v vendor) on(id, name string, fields ...string) *reply {
	return v.call(name, strings.Join(append(fields, `"license_id":"`+id+`"`), ","))
}

func vendorReply[T customers.NewKey | customers.Details | customers.Page](r *reply) (out T) {
	r.t.Helper()
	if r.status != http.StatusOK {
		r.t.Fatalf("%s: got %d %s", r.about, r.status, r.body)
	}
	check(r.t, json.Unmarshal([]byte(r.body), &out))
	return out
}

func (v vendor) create(fields string) customers.NewKey {
	v.g.t.Helper()
	return vendorReply[customers.NewKey](v.call("create", fields))
}

func (v vendor) set(id, fields string) customers.Details {
	v.g.t.Helper()
	return vendorReply[customers.Details](v.on(id, "set", fields))
}

func (v vendor) show(id string) customers.Details {
	v.g.t.Helper()
	return vendorReply[customers.Details](v.on(id, "show"))
}

// list returns the ids on one page, joined by spaces.
func (v vendor) list(fields string) string {
	v.g.t.Helper()
	var ids []string
	for _, lic := range vendorReply[customers.Page](v.call("list", fields)).Licenses {
		ids = append(ids, lic.ID)
	}
	return strings.Join(ids, " ")
}

// keyID makes a request, and returns the id that the upstream is given for its key.
func (v vendor) keyID(key string) string {
	v.g.t.Helper()
	return v.g.get("/", key).passes().Header.Get("X-License-Key-Id")
}
