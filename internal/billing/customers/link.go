package customers

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

const (
	// LinkParameter is the query parameter of the account page that carries a link's token.
	LinkParameter = "link"
	// LinkLifetime is how long a link works, unless [NewLink.Expires] says otherwise.
	LinkLifetime    = 24 * time.Hour
	maxLinkLifetime = 30 * 24 * time.Hour
)

// Why a link does not open.
var (
	ErrLinkInvalid = errors.New("the link is damaged, or was not made for this page")
	ErrLinkNewer   = errors.New("the link was made by a newer version of the gateway")
	ErrLinkExpired = errors.New("the link has expired")
	ErrLinkEnded   = errors.New("the link has been used, or has been withdrawn")
)

// A NewLink asks for a link to the account page.
type NewLink struct {
	Ref
	// Expires is a span such as "2h", or a time, at most 30 days ahead. Default: [LinkLifetime].
	Expires string `json:"expires_at,omitempty"`
	// For, if set, is where the link is to be mailed. That must still be the license's address.
	For string `json:"-"`
}

// A Link makes whoever first uses it the owner of a license on the account page.
type Link struct {
	LicenseID string    `json:"license_id"`
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Link makes a link that works once, on any node. A store that loses its data ends all links.
func (s Service) Link(ctx context.Context, in NewLink) (Link, error) {
	now := time.Now()
	expires, err := linkExpiry(in.Expires, now)
	if err != nil {
		return Link{}, err
	}
	r, err := s.find(ctx, in.Ref, false)
	if err != nil {
		return Link{}, err
	}
	if in.For != "" && !strings.EqualFold(in.For, r.Email) {
		return Link{}, conflict("the license no longer has that email address")
	}
	page, err := s.accountPage(r)
	if err != nil {
		return Link{}, err
	}
	token := sealLink(s.Handle.Sealer(), ownerOf(r), expires)
	if _, err := s.Handle.Locks().TryLock(ctx, token.issuedLock(), expires.Sub(now)+lockMargin); err != nil {
		return Link{}, fmt.Errorf("the link cannot be stored: %w", err)
	}
	s.Handle.Audit(audit.Entry{Kind: audit.LinkCreate, License: r.ID, Origin: s.Origin, Detail: token.name() + " until " + expires.Format(time.RFC3339)})
	return Link{LicenseID: r.ID, URL: page.URL + "?" + LinkParameter + "=" + token.text(), ExpiresAt: expires}, nil
}

func linkExpiry(text string, now time.Time) (time.Time, error) {
	if strings.TrimSpace(text) == "" {
		return now.Add(LinkLifetime).UTC().Truncate(time.Second), nil
	}
	expires, err := when.Expiry(text, now)
	switch {
	case err != nil:
		return expires, invalid("expires_at: %w", err)
	case expires.IsZero() || expires.Sub(now) > maxLinkLifetime:
		return expires, invalid("expires_at: a link works for at most 30 days; give a span such as 2h or 7d")
	case !expires.After(now):
		return expires, invalid("expires_at: that time has passed; give a span such as 2h or 7d")
	}
	return expires, nil
}

// HasAccountPage reports whether some block's account page shows the license.
func (s Service) HasAccountPage(r *record.Record) bool {
	return slices.ContainsFunc(s.Gates, func(g *gate.Gate) bool { return g.Account != nil && shows(g, r) })
}

// accountPage returns the first page that shows the license and has a known address, on HTTPS if any is.
func (s Service) accountPage(r *record.Record) (*gate.Account, error) {
	var plain *gate.Account
	err := conflict("no license block that accepts this license has an account page; add `account_page /account` to one, and reload")
	for _, g := range s.Gates {
		switch {
		case g.Account == nil || !shows(g, r):
		case strings.HasPrefix(g.Account.URL, "https:"):
			return g.Account, nil
		case g.Account.URL != "":
			plain = cmp.Or(plain, g.Account)
		default:
			err = conflict("the account page's public address is not known; add `url <address>` to the block of account_page, and reload")
		}
	}
	if plain != nil {
		return plain, nil
	}
	return nil, err
}

// CheckLink returns the owner that a link's token stands for on g's page, and leaves the link unused.
func (s Service) CheckLink(ctx context.Context, g *gate.Gate, text string, now time.Time) (Owner, error) {
	token, err := s.checkLink(ctx, g, text, now)
	return token.owner, err
}

// UseLink is [Service.CheckLink], and uses the link up. Of all callers in a fleet, one succeeds.
func (s Service) UseLink(ctx context.Context, g *gate.Gate, text string, now time.Time) (Owner, error) {
	token, err := s.checkLink(ctx, g, text, now)
	if err != nil {
		return Owner{}, err
	}
	won, err := s.Handle.Locks().TryLock(ctx, token.usedLock(), token.expires.Sub(now)+lockMargin)
	if err != nil {
		return Owner{}, fmt.Errorf("the link cannot be marked as used: %w", err)
	}
	if !won {
		return Owner{}, ErrLinkEnded
	}
	s.Handle.Audit(audit.Entry{Kind: audit.LinkUse, License: token.owner.LicenseID, Origin: s.Origin, Detail: token.name()})
	return token.owner, nil
}

func (s Service) checkLink(ctx context.Context, g *gate.Gate, text string, now time.Time) (linkToken, error) {
	token, err := openLink(s.Handle.Sealer(), text)
	if err != nil {
		return linkToken{}, err
	}
	if !now.Before(token.expires) {
		return linkToken{}, ErrLinkExpired
	}
	taken, err := s.Handle.Locks().Locked(ctx, []cache.Digest{token.issuedLock(), token.usedLock()})
	if err != nil {
		return linkToken{}, fmt.Errorf("the link cannot be checked: %w", err)
	}
	if issued, used := taken[0], taken[1]; !issued || used {
		return linkToken{}, ErrLinkEnded
	}
	switch err := s.CheckOwner(ctx, g, token.owner); {
	case errors.Is(err, ErrOtherPage):
		return linkToken{}, ErrLinkInvalid
	case errors.Is(err, ErrOwnerChanged):
		return linkToken{}, ErrLinkEnded
	case err != nil:
		return linkToken{}, err
	}
	return token, nil
}

// An Owner is whoever a license belonged to at one time.
type Owner struct {
	LicenseID string
	// Epoch changes with the license's email address, and when the license is forgotten.
	Epoch uint64
}

// Why an [Owner] does not hold.
var (
	ErrOwnerChanged = errors.New("the license's email address has been changed or erased")
	ErrOtherPage    = errors.New("the license is not one that this page shows")
)

// ownerOf must never change, or an upgrade would end all links and sessions.
func ownerOf(r *record.Record) Owner {
	sum := sha256.Sum256(fmt.Appendf(nil, "tollgate owner 1 %d %s", r.Stamps[record.Email], r.Email))
	return Owner{LicenseID: r.ID, Epoch: binary.BigEndian.Uint64(sum[:])}
}

// Owner returns the present owner of the license with that whole id, which g's page must show.
func (s Service) Owner(ctx context.Context, g *gate.Gate, licenseID string) (Owner, error) {
	r, err := s.Handle.Records.Get(ctx, licenseID)
	if err != nil {
		return Owner{}, fmt.Errorf("the license's record cannot be read: %w", err)
	}
	r = cmp.Or(r, &record.Record{ID: licenseID})
	if !shows(g, r) {
		return Owner{}, ErrOtherPage
	}
	return ownerOf(r), nil
}

// CheckOwner returns nil if o is still its license's owner on g's page.
func (s Service) CheckOwner(ctx context.Context, g *gate.Gate, o Owner) error {
	present, err := s.Owner(ctx, g, o.LicenseID)
	if err == nil && present != o {
		return ErrOwnerChanged
	}
	return err
}

func shows(g *gate.Gate, r *record.Record) bool {
	lic := r.License()
	return gateAccepts(g, lic.Source, lic.Product)
}

// A token is linkVersion, and in base64url what a [store.Sealer] has made of: the
// expiry (Unix seconds) and the owner's epoch, 8 bytes each and big-endian, and the license's id.
const (
	linkVersion  = "1."
	linkSealName = "account link 1"
	linkHeadSize = 16
	// lockMargin keeps a link's locks past its expiry, for nodes whose clocks differ.
	lockMargin = time.Hour
)

type linkToken struct {
	owner   Owner
	expires time.Time
	sealed  []byte
}

func sealLink(sealer *store.Sealer, owner Owner, expires time.Time) linkToken {
	plain := binary.BigEndian.AppendUint64(nil, uint64(expires.Unix()))
	plain = binary.BigEndian.AppendUint64(plain, owner.Epoch)
	return linkToken{owner, expires, sealer.Seal(linkSealName, append(plain, owner.LicenseID...))}
}

func openLink(sealer *store.Sealer, text string) (linkToken, error) {
	encoded, ok := strings.CutPrefix(text, linkVersion)
	if !ok {
		if version, _, found := strings.Cut(text, "."); found && version > "1" && strings.Trim(version, "0123456789") == "" {
			return linkToken{}, ErrLinkNewer
		}
		return linkToken{}, ErrLinkInvalid
	}
	sealed, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil {
		return linkToken{}, ErrLinkInvalid
	}
	plain, _, err := sealer.Open(linkSealName, sealed)
	if err != nil || len(plain) <= linkHeadSize {
		return linkToken{}, ErrLinkInvalid
	}
	owner := Owner{LicenseID: string(plain[linkHeadSize:]), Epoch: binary.BigEndian.Uint64(plain[8:])}
	return linkToken{owner, time.Unix(int64(binary.BigEndian.Uint64(plain)), 0), sealed}, nil
}

func (t linkToken) text() string { return linkVersion + base64.RawURLEncoding.EncodeToString(t.sealed) }

// A link works while the first of its locks is taken and the second is not. With
// only the second, a store that lost its data would make used links work again.
func (t linkToken) issuedLock() cache.Digest { return t.digest("issued") }
func (t linkToken) usedLock() cache.Digest   { return t.digest("used") }

// name tells links apart in the audit log, and is of no use in opening one.
func (t linkToken) name() string {
	sum := t.digest("name")
	return fmt.Sprintf("link_%x", sum[:4])
}

// digest goes by the sealed bytes, since base64 has several spellings of them.
func (t linkToken) digest(purpose string) cache.Digest {
	return sha256.Sum256(slices.Concat([]byte(linkSealName+" "+purpose+" "), t.sealed))
}
