package cli

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/verify"
)

// readInput returns the file called name, or standard input for "-".
func readInput(cmd *cobra.Command, name string, limit int) ([]byte, error) {
	if name == "-" {
		return smallfile.ReadFrom(cmd.InOrStdin(), "the input", limit)
	}
	return smallfile.Read(name, limit)
}

// inputText returns the argument, or what is on standard input.
func inputText(cmd *cobra.Command, args []string) (string, error) {
	if len(args) == 1 && args[0] != "-" {
		if _, err := os.Stat(args[0]); err == nil {
			return "", fmt.Errorf("the argument is a file and not a key; use `%s - < FILE`", cmd.CommandPath())
		}
		return args[0], nil
	}
	if len(args) == 0 && term.IsTerminal(int(os.Stdin.Fd())) {
		return "", errors.New("give the license key as the argument, or - to read it from standard input")
	}
	raw, err := readInput(cmd, "-", 8*verify.MaxKeySize) // UTF-32, with room for white space
	return textenc.Decode(raw), err
}

var authorizationPrefix = regexp.MustCompile(`^(?i:(Authorization:[\s\p{Z}]*)?(Bearer|License)[\s\p{Z}]+)`)

// unwrapKey strips the quotes and header name that come along when a key is copied from a
// message or a request.
func unwrapKey(text string) string {
	return authorizationPrefix.ReplaceAllString(textenc.Trim(strings.Trim(textenc.Trim(text), "\"'`“”‘’")), "")
}

// licenseKey also joins the lines of a signed key, which holds no white space.
func licenseKey(text string) (string, error) {
	text = textenc.StripSpace(unwrapKey(text))
	if text == "" {
		return "", errors.New("the license key is empty")
	}
	return text, nil
}

func inputToken(cmd *cobra.Command, args []string) (string, error) {
	text, err := inputText(cmd, args)
	if err != nil {
		return "", err
	}
	return licenseKey(text)
}
