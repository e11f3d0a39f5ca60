package gate

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/store/installation"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A Site is one license that is installed for all of a block's requests.
type Site struct {
	// License returns nil while none is installed.
	License func() *issuer.SiteLicense
	// Fingerprint is this machine's, for a license that is bound to one.
	Fingerprint string
	// The license is served for Grace after its expiry, and has a notice from Warn before it.
	Grace, Warn time.Duration
	// Contact says whom staff are to ask. It may be "".
	Contact string
	// ShowNotice, if set, may answer an allowed request with the notice, and reports whether it did.
	ShowNotice func(http.ResponseWriter, *http.Request, *RequestState, Notice) bool
}

// A Notice tells of the end of a site license. The zero value is none.
type Notice struct {
	Expires time.Time
	// Expired is set once Expires has passed.
	Expired bool
	// GraceEnds is zero if there is no grace.
	GraceEnds time.Time
}

// Due reports whether there is a notice.
func (n Notice) Due() bool { return !n.Expires.IsZero() }

// Kind is "expiring", "grace", or "" for no notice.
func (n Notice) Kind() string {
	switch {
	case n.Expired:
		return "grace"
	case n.Due():
		return "expiring"
	}
	return ""
}

func (site *Site) notInstalled() *denial.Denial {
	return site.pointToContact(denial.New(denial.MissingLicense, "no license is installed on this server"))
}

func (site *Site) pointToContact(d *denial.Denial) *denial.Denial {
	if site.Contact == "" {
		d.Message += "; ask its administrator"
	} else {
		d.Message += "; ask " + site.Contact
	}
	return d
}

// refusal words a source's error for users who have sent no key.
func (site *Site) refusal(err error) *denial.Denial {
	d := denial.ForKey(err)
	if d.Code != denial.InvalidLicense {
		return d
	}
	refused := denial.New(d.Code, "the license that is installed on this server is not accepted ("+err.Error()+")")
	refused.Cause = err
	return site.pointToContact(refused)
}

// keyDenial is [denial.ForKey] in the words for this block.
func (g *Gate) keyDenial(err error) *denial.Denial {
	if g.Site != nil {
		return g.Site.refusal(err)
	}
	return denial.ForKey(err)
}

// useSite makes lic the key of d's query.
func (d *Decision) useSite(lic *issuer.SiteLicense) {
	q := &d.query
	q.Site, q.Key, q.Digest, q.Fingerprint = lic, lic.Key, lic.Digest, d.gate.Site.Fingerprint
	d.signed = time.Time{}
	q.SiteTime = d.hub.SiteTime(q.Now, d.signed)
}

// dateSite gives a site license, which is as its issuer signed it, the time that goes with its date.
func (d *Decision) dateSite() {
	if q := &d.query; q.Site != nil {
		d.signed = installation.SignedDate(d.License)
		q.SiteTime = d.hub.SiteTime(q.Now, d.signed)
	}
}

// grace is zero for a token, whose expiry is one of its own checks.
func (d *Decision) grace() time.Duration {
	if _, token := d.source.(issuer.RequestAuthorizer); token {
		return 0
	}
	return d.gate.Site.Grace
}

// expiryTime returns the time by which the license's expiry is judged.
func (d *Decision) expiryTime() time.Time {
	if d.query.Site == nil {
		return d.query.Now
	}
	return d.query.SiteTime.Add(-d.grace())
}

// lastApproved is for a site license that its issuer's server refuses as expired, and so
// does not describe. It returns the license as that server last approved it, or nil if
// that is unknown or the grace is over.
func (d *Decision) lastApproved(ctx context.Context, refusal error) *verify.License {
	if d.query.Site == nil || d.source == nil || d.grace() == 0 || !errors.Is(refusal, verify.ErrExpired) {
		return nil
	}
	// A stream's check has no time to wait, and the node's own store needs none.
	r, _ := d.hub.Records.ByKey(context.WithoutCancel(ctx), record.KeyID(issuer.KeyHashes(d.source, &d.query)[0]), false)
	if r == nil || r.Issued == nil {
		return nil
	}
	lic := (&record.Record{ID: r.ID, Issued: r.Issued}).License()
	lic.ValidPastExpiry = false
	const clockSlack = time.Hour // the issuer's clock may be ahead
	if !lic.Expired(d.query.SiteTime.Add(clockSlack)) || lic.Expired(d.expiryTime()) {
		return nil
	}
	d.query.Slot, d.onLastApproval = nil, true
	return lic
}

// notice is for a decision whose license has passed its checks.
func (d *Decision) notice() Notice {
	if d.query.Site == nil || d.License.ExpiresAt.IsZero() || d.License.ValidPastExpiry {
		return Notice{}
	}
	n := Notice{Expires: d.License.ExpiresAt, Expired: !d.query.SiteTime.Before(d.License.ExpiresAt)}
	if n.Expires.Sub(d.query.SiteTime) > d.gate.Site.Warn {
		return Notice{}
	}
	if grace := d.grace(); grace > 0 {
		n.GraceEnds = n.Expires.Add(grace)
	}
	return n
}

const noticeHeader, graceHeader = "X-License-Notice", "X-License-Grace-Ends"

func setNoticeHeaders(h http.Header, n Notice) {
	if n.Due() {
		h[noticeHeader] = []string{n.Kind()}
	}
	if !n.GraceEnds.IsZero() {
		h[graceHeader] = []string{n.GraceEnds.UTC().Format(time.RFC3339)}
	}
}
