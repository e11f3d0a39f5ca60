package keypage

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/site"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keytext"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/installation"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/web/bearer"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
	"github.com/tollgate-gateway/tollgate/policy"
)

// Admin is what lets a customer's administrator in.
type Admin struct {
	Token bearer.Token
	Guard *bearer.Guard
}

const (
	adminLifetime = time.Hour
	// auditOrigin names the administrator in the audit log.
	auditOrigin = "site administrator"
	// installedParameter marks the page that follows an installation.
	installedParameter = "installed"
	// heldLicense is the field, and the name of the seal, of a license that waits for a yes.
	heldLicense = "held"
)

// A siteCall is one request for the page of a block with no key cookie.
type siteCall struct {
	*Page
	w       http.ResponseWriter
	r       *http.Request
	request *gate.RequestState
	hub     *state.Handle
	back    string
	// admin is set once the request is known to be the administrator's.
	admin bool
}

type adminView struct {
	// Losses and Held are set while a lesser license waits for a yes. Held is sealed.
	Losses []string
	Held   string
	// Seats is the heading of the list, or "" for no list.
	Seats   string
	Holders []holder
	// CanReport is set once a license has been installed.
	CanReport bool
}

type holder struct{ ID, User, Since, LastSeen string }

func (c *siteCall) adminCookie() string { return ownPrefix + "admin_" + c.tag(c.hub.Secret()) }

// adminMark ends every sign-in when the token changes.
func (c *siteCall) adminMark() string {
	return digest(c.hub.Secret(), 16, "admin", string(c.Admin.Token[:]))
}

func (c *siteCall) hasAdminCookie() bool {
	if c.Admin == nil {
		return false
	}
	for _, cookie := range c.r.CookiesNamed(c.adminCookie()) {
		if mark, err := c.sealer.Open(c.hub.Secret(), cookie.Name, cookie.Value, time.Now()); err == nil && mark == c.adminMark() {
			return true
		}
	}
	return false
}

func (c *siteCall) form() browser.Form {
	f := c.Page.form(c.r.Context())
	f.Sessions = append(f.Sessions, c.adminCookie())
	if c.admin { // a stranger gets only the usual limit
		f.Limit = 4 * keytext.MaxSite
	}
	return f
}

func (c *siteCall) post() {
	if err := c.form().Read(c.w, c.r, c.request.SentURL(c.r)); errors.Is(err, browser.ErrCrossSite) {
		c.refuse(http.StatusForbidden, err.Error()+"; open this page anew, and try again")
		return
	} else if err != nil {
		c.refuse(http.StatusBadRequest, err.Error()+"; enter the token by itself first, and then a large license")
		return
	}
	fields := c.r.PostForm
	c.back = c.sameSite(fields.Get("return"))
	if fields.Has("sign_out") {
		c.endAdmin()
		c.leave(c.w, c.r, c.request, c.back)
		return
	}
	if !c.signInAdmin() {
		return
	}
	text, uploaded := c.postedLicense()
	switch {
	case fields.Has("free"):
		c.freeSeat(fields.Get("free"))
	case fields.Has("report"):
		c.sendReport()
	case fields.Has("close"):
		c.endAdmin()
		redirect(c.w, c.cookiePath())
	case fields.Has(heldLicense):
		c.installHeld(fields.Get(heldLicense))
	case !isBlank(text):
		c.install(text, fields.Get("replace") == "yes")
	case uploaded || !fields.Has("token"):
		c.refuse(http.StatusBadRequest, "nothing was installed, since the form or the file was empty; paste the license, or choose its file")
	default:
		redirect(c.w, c.cookiePath())
	}
}

func (c *siteCall) endAdmin() {
	if c.admin {
		http.SetCookie(c.w, browser.NewCookie(c.r, c.adminCookie(), "", c.cookiePath(), -1))
	}
}

// signInAdmin reports whether the request is the administrator's. If not, it has answered.
func (c *siteCall) signInAdmin() bool {
	token := textenc.Trim(c.r.PostForm.Get("token"))
	switch {
	case c.Admin == nil:
		c.refuse(http.StatusForbidden, "this server takes no license from a browser")
		return false
	case token == "" && !c.admin:
		c.refuse(http.StatusForbidden, "only the administrator can do that; enter the install token")
		return false
	case token == "":
		return true
	}
	if _, refused := c.Admin.Guard.CheckText(c.w, token, c.request.Client); refused != nil {
		if refused.Status == http.StatusUnauthorized {
			c.w.Header().Del("WWW-Authenticate")
			refused.Status, refused.Message = http.StatusForbidden, "that is not this server's install token"
		}
		c.refuse(refused.Status, refused.Message)
		return false
	}
	name := c.adminCookie()
	value := c.sealer.Seal(c.hub.Secret(), name, c.adminMark(), time.Now().Add(adminLifetime))
	http.SetCookie(c.w, browser.NewCookie(c.r, name, value, c.cookiePath(), adminLifetime))
	c.admin = true
	return true
}

// postedLicense returns the upload and then the pasted text, which may be the upload's key.
func (c *siteCall) postedLicense() (text string, uploaded bool) {
	if c.r.MultipartForm != nil && len(c.r.MultipartForm.File["file"]) > 0 {
		uploaded = true
		if file, err := c.r.MultipartForm.File["file"][0].Open(); err == nil {
			defer file.Close()
			raw, _ := io.ReadAll(file) // it is in memory
			text = textenc.Decode(raw) + "\n\n"
		}
	}
	return text + c.r.PostForm.Get("key"), uploaded
}

func (c *siteCall) installHeld(sealed string) {
	text, err := c.sealer.Open(c.hub.Secret(), heldLicense, sealed, time.Now())
	if err != nil {
		c.refuse(http.StatusBadRequest, "that question is too old, so nothing was changed; enter the license again")
		return
	}
	c.install(text, true)
}

func (c *siteCall) install(text string, evenIfLesser bool) {
	const unchanged = "Nothing was changed."
	changed, err := c.Site.Install(c.r.Context(), c.hub, text, evenIfLesser, auditOrigin)
	lesser, isLesser := errors.AsType[*site.LesserError](err)
	denied, isDenied := errors.AsType[*denial.Denial](err)
	switch {
	case err == nil:
		redirect(c.w, c.cookiePath()+"?"+installedParameter+"="+strconv.FormatBool(changed))
	case isLesser:
		d := denial.New(denial.BadRequest, joinSentences(browser.Sentence(err.Error()), strings.Join(lesser.Losses, " "))+" Post replace=yes to install it anyway.")
		d.Status = http.StatusConflict
		c.answer(d, func(v *siteView) {
			v.Admin.Losses = lesser.Losses
			v.Admin.Held = c.sealer.Seal(c.hub.Secret(), heldLicense, lesser.Text, time.Now().Add(adminLifetime))
		})
	case isDenied:
		d := *denied
		d.Message = site.Reason(denied).Error()
		c.answer(&d, func(v *siteView) {
			v.Problem, v.Detail = joinSentences(explain(denied, nil, time.Now()), unchanged), browser.Sentence(d.Message)
			switch d.Code { //nolint:exhaustive // the other codes have the usual words
			case denial.FeatureDisabled:
				v.Problem = joinSentences("This license does not include this application.", unchanged)
			case denial.LicenseExpired:
				v.Detail = joinSentences(v.Detail, "The server's clock says "+plainTime(time.Now())+"; if that is wrong, set it right and try again.")
			}
		})
	case errors.Is(err, site.ErrNotSaved), errors.Is(err, site.ErrNotShared):
		c.refuse(http.StatusServiceUnavailable, err.Error())
	default:
		d := denial.New(denial.InvalidLicense, "this text cannot be installed: "+err.Error())
		c.answer(d, func(v *siteView) { v.Problem = joinSentences(browser.Sentence(d.Message), unchanged) })
	}
}

func (c *siteCall) freeSeat(seatID string) {
	if lic := c.Site.Terms(c.r.Context(), c.hub).License; lic != nil {
		if _, err := c.hub.FreeSeat(c.r.Context(), auditOrigin, lic.ID, seatID); err != nil {
			c.fail("the seat cannot be freed", err)
			return
		}
	}
	redirect(c.w, c.cookiePath())
}

func (c *siteCall) sendReport() {
	report, err := c.hub.SiteReport(c.r.Context())
	if errors.Is(err, installation.ErrNone) {
		c.refuse(http.StatusConflict, "there is nothing to report until a license has been installed")
		return
	} else if err != nil {
		c.fail("the report cannot be made", err)
		return
	}
	h := c.w.Header()
	h.Set("Content-Type", "application/json")
	h.Set("Content-Disposition", time.Now().UTC().Format(`attachment; filename="site-report-2006-01-02.json"`))
	h.Set("Cache-Control", "no-store")
	_, _ = c.w.Write(report) // fails only if the client has gone
}

// fail is for a fault of the gateway's.
func (c *siteCall) fail(what string, err error) {
	c.Gate.Log.Error(what, zap.Error(err))
	c.refuse(http.StatusServiceUnavailable, what+" at the moment; the gateway's log says why")
}

func (c *siteCall) refuse(status int, message string) {
	d := denial.New(denial.BadRequest, message)
	if d.Status = status; status == http.StatusServiceUnavailable {
		d.Code = denial.ValidationError
	}
	c.answer(d, func(v *siteView) { v.Problem, v.Detail, v.Open = browser.Sentence(message), "", true })
}

// answer refuses the post with d: as the page that edit has changed, or as JSON for a program.
func (c *siteCall) answer(d *denial.Denial, edit func(*siteView)) {
	c.request.Outcome, c.request.Denial = gate.Denied, d
	if !browser.IsNavigation(c.r) {
		d.Write(c.w, c.r)
		return
	}
	v := c.view()
	edit(&v)
	c.showSite(c.w, d.Status, v)
}

func (c *siteCall) addAdminView(v *siteView, terms gate.SiteTerms) {
	v.Admin, v.CanSignOut = &adminView{CanReport: c.Site.Current() != nil}, false
	if d := terms.Denial; d != nil {
		v.Problem = staffWords[d.Code].text
		if d.Code != denial.MissingLicense {
			v.Detail = browser.Sentence(site.Reason(d).Error())
		}
	}
	if err := c.Site.Problem(); err != nil {
		v.Warning = joinSentences(v.Warning, browser.Sentence("the license's file on the server cannot be used: "+err.Error())+" Install the license again.")
	}
	if behind := c.hub.ClockBehind(); behind > 0 {
		now := time.Now()
		v.Warning = joinSentences(v.Warning, "The server's clock is "+humanize.RelTime(now, now.Add(behind), "behind", "")+
			" the latest time that it has shown, and the license goes by that later time. If the clock is right now, ask the vendor for a newly issued key.")
	}
	lic := terms.License
	if lic == nil {
		return
	}
	v.Facts = append(v.Facts, fact{"license-id", "License id", lic.ID})
	if c.Gate.Seats == nil {
		return
	}
	seats, err := c.hub.Seats(c.r.Context(), lic.ID)
	switch {
	case err != nil:
		v.Admin.Seats = "The list cannot be read at the moment."
	case terms.Seats == policy.Unlimited:
		v.Admin.Seats = fmt.Sprintf("%d in use.", len(seats))
	default:
		v.Admin.Seats = fmt.Sprintf("%d of %d in use.", len(seats), terms.Seats)
	}
	for _, seat := range seats {
		v.Admin.Holders = append(v.Admin.Holders, holder{seat.ID, seat.User, plainTime(seat.Since), plainTime(seat.LastSeen)})
	}
}
