"""The service's yardstick: a FastAPI route that commits one row, through the same engine and under the same server.

python bare.py DATABASE DESCRIPTOR
"""

import socket
import sys

import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel
from sqlalchemy import Column, Integer, MetaData, Table, Text, insert

from ilap_torch.service._database import open_database

rows = Table("bare", MetaData(), Column("id", Integer, primary_key=True), Column("user", Text))
adding = insert(rows)
database = open_database(sys.argv[1])
app = FastAPI()


class Visit(BaseModel):
    user: str


@app.post("/offers")
def offers(visit: Visit):
    with database.writer.begin() as connection:
        [key] = connection.execute(adding, {"user": visit.user}).inserted_primary_key
    return {"id": key}


database.create()
rows.create(database.writer, checkfirst=True)
config = uvicorn.Config(app, access_log=False, log_level="warning", proxy_headers=False, ws="none")
uvicorn.Server(config).run([socket.socket(fileno=int(sys.argv[2]))])
