package cli

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

type inspectOptions struct {
	publicKeys []string
	format     table.Format
	keygenOptions
}

func inspectCommand() *cobra.Command {
	var o inspectOptions
	cmd := &cobra.Command{
		Use:   "inspect [--public-key <key>] [<license key> | -]",
		Short: "Shows what a license key says, and checks its signature",
		Long: `Prints the contents of a LIC1 key, a Biscuit token or a signed Keygen key, given
as the argument or on standard input, or of a Keygen license or machine file,
given with --file or on standard input. The signature is checked only with
--public-key.

Exit status:
  0  the key has not expired, and is genuine if --public-key is given
  1  the command could not run
  2  the key is malformed
  3  the signature is not the issuer's
  4  the key has expired
  5  a token, or a Keygen key or file, is refused for another reason, such as suspension`,
		Example: `  tollgate license inspect --public-key keys/issuer.pub - < customer-key.txt`,
		Args:    atMostArgs(1),
		RunE:    o.run,
	}
	cmd.Flags().StringArrayVar(&o.publicKeys, "public-key", nil, "the issuer's public `key`, or a file that holds it; repeat for more")
	o.format.AddTo(cmd.Flags())
	o.addTo(cmd)
	return cmd
}

func (o *inspectOptions) issuers() ([]verify.PublicKey, error) {
	var issuers []verify.PublicKey
	for _, fileOrKey := range o.publicKeys {
		issuer, err := keyfile.Public(fileOrKey)
		if err != nil {
			return nil, fmt.Errorf("--public-key: %w", err)
		}
		issuers = append(issuers, issuer)
	}
	return issuers, nil
}

func (o *inspectOptions) run(cmd *cobra.Command, args []string) error {
	issuers, err := o.issuers()
	if err != nil {
		return err
	}
	if o.file != "" {
		return o.namedFile(cmd, args, issuers)
	}
	text, err := inputText(cmd, args)
	if err != nil {
		return err
	}
	if label, _, _ := textenc.Armored(text); strings.HasSuffix(label, "FILE") {
		return o.keygenFile(cmd, []byte(text), "", issuers)
	}
	key, err := licenseKey(text)
	if err != nil {
		return err
	}
	if verify.IsKeygenKey(key) {
		return o.signedKey(cmd, key, issuers)
	}
	if capability.Looks(key) {
		return o.biscuit(cmd, key, issuers)
	}
	return o.lic1(cmd, key, issuers)
}

func (o *inspectOptions) lic1(cmd *cobra.Command, key string, issuers []verify.PublicKey) error {
	for _, issuer := range issuers {
		if !issuer.Supports(verify.Ed25519) {
			return errors.New("--public-key: LIC1 keys are signed with Ed25519, and this is another kind of key")
		}
	}
	fields, err := verify.ParseLIC1(key)
	if err != nil {
		return exit(cmd, exitMalformed, err)
	}
	if keysat.IssuedAhead(fields.IssuedAt, time.Now()) {
		note(cmd, "Warning: the key's issue date, %s, is in the future. This machine's clock may be behind, or the issuer's ahead.",
			fields.IssuedAt.Format(time.RFC3339))
	}
	r := describe(fields)
	_, forged := verify.VerifyLIC1(key, issuers...)
	return o.conclude(cmd, r, len(issuers) > 0, forged, expiry(r.ExpiresAt))
}

// inputText returns the argument, or what is on standard input.
func inputText(cmd *cobra.Command, args []string) (string, error) {
	var text string
	if len(args) == 1 && args[0] != "-" {
		text = args[0]
		if _, err := os.Stat(text); err == nil {
			return "", fmt.Errorf("the argument is a file and not a key; use `%s - < FILE`", cmd.CommandPath())
		}
	} else {
		if len(args) == 0 && term.IsTerminal(int(os.Stdin.Fd())) {
			return "", errors.New("give the license key as the argument, or - to read it from standard input")
		}
		raw, err := readInput(cmd, "-", 8*verify.MaxKeySize) // UTF-32, with room for white space
		if err != nil {
			return "", err
		}
		text = textenc.Decode(raw)
	}
	return text, nil
}

var authorizationPrefix = regexp.MustCompile(`^(?i:(Authorization:[\s\p{Z}]*)?(Bearer|License)[\s\p{Z}]+)`)

// unwrapped returns text less what comes along when a key is copied from a
// message or a request.
func unwrapped(text string) string {
	return authorizationPrefix.ReplaceAllString(textenc.Trim(strings.Trim(textenc.Trim(text), "\"'`“”‘’")), "")
}

// licenseKey also joins the lines of a signed key, which holds no white space.
func licenseKey(text string) (string, error) {
	if text = textenc.Squeeze(unwrapped(text)); text == "" {
		return "", errors.New("the license key is empty")
	}
	return text, nil
}

type lic1Report struct {
	verdict
	LicenseID       string     `json:"license_id"`
	ProductID       string     `json:"product_id"`
	Entitlements    []string   `json:"entitlements"`
	IssuedAt        time.Time  `json:"issued_at"`
	ExpiresAt       *time.Time `json:"expires_at"`
	Trial           bool       `json:"trial"`
	FingerprintHash *string    `json:"fingerprint_hash"`
	Version         byte       `json:"version"`
}

func describe(k *verify.LIC1) *lic1Report {
	r := &lic1Report{
		LicenseID:    k.LicenseID,
		ProductID:    k.ProductID,
		Entitlements: append([]string{}, k.Entitlements...),
		IssuedAt:     k.IssuedAt,
		ExpiresAt:    timeOrNil(k.ExpiresAt),
		Trial:        k.Flags&verify.LIC1Trial != 0,
		Version:      k.Version,
	}
	if k.Flags&verify.LIC1Bound != 0 {
		r.FingerprintHash = new(hex.EncodeToString(k.FingerprintHash[:]))
	}
	return r
}

func (r *lic1Report) write(w io.Writer, f table.Format) error {
	if f == table.JSON {
		return table.WriteJSON(w, r)
	}
	expires, machine := "never", "none"
	if r.ExpiresAt != nil {
		expires = r.ExpiresAt.Format(time.RFC3339)
	}
	if r.FingerprintHash != nil {
		machine = *r.FingerprintHash
	}
	names := []string{"status", "verified", "license_id", "product_id", "entitlements", "issued_at", "expires_at", "trial", "fingerprint_hash", "version"}
	values := []string{
		r.Status, strconv.FormatBool(r.Verified), r.LicenseID, r.ProductID, listOrNone(r.Entitlements),
		r.IssuedAt.Format(time.RFC3339), expires, strconv.FormatBool(r.Trial), machine, strconv.Itoa(int(r.Version)),
	}
	return writeFields(w, f, names, values)
}
