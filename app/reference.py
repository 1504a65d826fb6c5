"""The page at ``/docs``. Every address in it is relative, so that a proxy may add a prefix."""

from fastapi import APIRouter
from fastapi.responses import HTMLResponse

router = APIRouter(include_in_schema=False)

_PAGE = """<!doctype html>
<html lang="en">
  <head>
    <meta charset="utf-8" />
    <meta name="viewport" content="width=device-width, initial-scale=1" />
    <title>LISCO API</title>
    <link rel="icon" href="static/icon.svg" />
    <link rel="stylesheet" href="static-offline-docs/swagger-ui.css" />
  </head>
  <body>
    <div id="swagger-ui"></div>
    <script src="static-offline-docs/swagger-ui-bundle.js"></script>
    <script type="module">
      const spec = await (await fetch("openapi.json")).json();
      SwaggerUIBundle({
        dom_id: "#swagger-ui",
        spec: { ...spec, servers: [{ url: new URL(".", location).href.slice(0, -1) }] },
        deepLinking: true,
        tryItOutEnabled: true,
        validatorUrl: null, // or it would send this server's address to an online validator
      });
    </script>
  </body>
</html>
"""


@router.get("/docs")
async def reference() -> HTMLResponse:
    return HTMLResponse(_PAGE)
