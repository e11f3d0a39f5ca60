package keygen

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/issuer/webhook"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

// Webhook reads deliveries that are signed with one of keys. registered is the
// URL that Keygen has, or nil for the one that the request came to. A delivery
// for another endpoint of the account is as valid as one for this, and grants nothing.
func Webhook(keys []verify.PublicKey, registered *url.URL) webhook.Reader {
	return func(r *http.Request, body []byte) (webhook.Effect, error) {
		endpoint := registered
		if endpoint == nil {
			var err error
			if endpoint, err = url.ParseRequestURI(r.RequestURI); err != nil {
				return webhook.Effect{}, errors.New("the request's target cannot be read")
			}
			endpoint.Host = r.Host
		}
		event, err := keygenapi.VerifyWebhook(endpoint, r.Header, body, keys...)
		if errors.Is(err, verify.ErrSignature) {
			err = fmt.Errorf("%w; check public_key, and give webhook the registered URL if a proxy changes the host or path", err)
		}
		if err != nil {
			return webhook.Effect{}, err
		}
		return webhook.Effect{Notices: noticesOf(event)}, nil
	}
}

// events has the events that can change a verdict, and whether each is
// hard. The gateway's own calls cause validation and usage.incremented events,
// so those must not be here.
var events = map[string]bool{
	"license.suspended": true, "license.revoked": true, "license.deleted": true,
	"license.entitlements.detached": true, "user.banned": true,

	"license.created": false, "license.updated": false, "license.reinstated": false, "license.renewed": false,
	"license.expired": false, "license.checked-in": false, "license.check-in-overdue": false,
	"license.policy.updated": false, "license.owner.updated": false, "license.user.updated": false, "license.group.updated": false,
	"license.usage.decremented": false, "license.usage.reset": false, "license.entitlements.attached": false,
	"policy.updated": false, "policy.deleted": false, "policy.entitlements.attached": false, "policy.entitlements.detached": false,
	"product.deleted": false, "entitlement.updated": false, "entitlement.deleted": false, "user.unbanned": false, "user.deleted": false,
	"license.users.attached": false, "license.users.detached": false,

	// These are soft, because a notice concerns all machines of the license. A dead
	// machine is deleted with no further event.
	"machine.created": false, "machine.updated": false, "machine.deleted": false,
	"machine.heartbeat.dead": false, "machine.heartbeat.resurrected": false, "machine.heartbeat.reset": false,
}

func noticesOf(event *keygenapi.Event) (notices []revocation.Notice) {
	hard, relevant := events[event.Name]
	if !relevant {
		return nil
	}
	kind, change, _ := strings.Cut(event.Name, ".")
	resources := event.Resources
	if len(resources) == 0 {
		resources = []keygenapi.EventResource{{}}
	}
	listed := strings.HasPrefix(change, "entitlements.") || strings.HasPrefix(change, "users.")
	for _, r := range resources {
		kind, id := kind, r.ID
		switch {
		case kind == "machine", listed && kind == "license":
			kind, id = "license", r.License
		case listed:
			id = r.Policy
		}
		// What names no subject, or one that verdicts do not name, may concern any license.
		n := revocation.Notice{Subject: revocation.Account, Happened: event.Created, Token: event.Token}
		if id, err := revocation.ParseID(id); err == nil && kind != "entitlement" {
			n.Subject, n.Hard = revocation.About(kind, id), hard
		}
		if !slices.Contains(notices, n) {
			notices = append(notices, n)
		}
	}
	return notices
}

// Subjects implements [online.Issuer].
func (*Issuer) Subjects(lic *verify.License) []revocation.Subject {
	return []revocation.Subject{
		revocation.Account, revocation.About("license", lic.ID), revocation.About("product", lic.Product),
		revocation.About("policy", lic.Keygen.Policy), revocation.About("user", lic.Keygen.Owner),
	}
}
